"""The optax driver, and the fits that run on it."""
