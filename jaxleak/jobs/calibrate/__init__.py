"""PSFs and leakage scales from point sources."""
