"""Stokes maps: binned here from events, or read from and written for ixpeobssim."""
