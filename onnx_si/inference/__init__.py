"""From a region to a finding: the assumptions, the hypothesis, and checks of them."""
