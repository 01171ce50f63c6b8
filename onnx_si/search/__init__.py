"""The search: a line and a region in, the truncation set out."""
