"""An observation binned, with the sky and the instrument fitted to it."""
