"""What every other part needs: errors, notices, limits, and the layout of an array."""

__version__ = "0.5.0"
