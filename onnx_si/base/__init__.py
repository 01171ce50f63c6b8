"""What every other part needs: errors, notices, limits, and the layout of an array."""
