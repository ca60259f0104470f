"""Maps of q and u that are finer than the PSF."""
