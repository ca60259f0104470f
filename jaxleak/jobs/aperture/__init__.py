"""Polarization inside apertures."""
