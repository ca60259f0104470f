"""Likelihoods, named parameters, the optax driver, devices and checkpoints."""
