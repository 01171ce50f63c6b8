"""From stored values to prepared images, each with its mask, reference and group."""
