"""The unbinned likelihood, as pure functions of its tables."""
