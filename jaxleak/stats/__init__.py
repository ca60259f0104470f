"""Noise, likelihoods and priors, as plain functions of parameters and data."""
