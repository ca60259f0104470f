"""Photons and synthetic sources."""
