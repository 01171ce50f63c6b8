"""The statistics of split conformal prediction, and the places that they find."""
