"""Maps of Q and U without the leakage."""
