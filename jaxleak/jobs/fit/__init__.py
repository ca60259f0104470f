"""The unbinned fit."""
