"""The files that `test` writes: the table of results, masks and heat maps."""
