"""Photons and synthetic sources. They use no harmonics, and so test them."""
