"""The statistic of the conformal p-value, and the places that it finds."""
