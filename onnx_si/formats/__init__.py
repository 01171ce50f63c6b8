"""Readers of file formats. Each returns the values as the file holds them."""
