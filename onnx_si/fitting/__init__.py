"""From normal images to a profile."""
