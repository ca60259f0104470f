"""One observation fitted with several PSFs."""
