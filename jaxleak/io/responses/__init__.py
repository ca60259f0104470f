"""Effective area, modulation factor, vignetting, redistribution and spectra."""
