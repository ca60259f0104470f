"""Stokes spectra for XSPEC, 3ML and Sherpa."""
