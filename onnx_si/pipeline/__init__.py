"""An image's way from its file to its result, alone or in a batch."""
