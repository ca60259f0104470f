"""Whole jobs, from an observation to a result."""
