"""Where a detector was exposed: its dithered outline, and regions cut out of its events."""
