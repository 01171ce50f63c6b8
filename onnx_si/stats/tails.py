"""The normal distribution's far tail, for single numbers.

scipy.special has these, but its import takes longer than all the rest of a small test.
"""

import math

# From here on `exp(x * x)` would lose digits, and so many terms of the series lose none.
SERIES_FROM = 10.0
TERMS = 14
MOST_STEPS = 50


def erfcx(x: float) -> float:
    """`exp(x * x) * erfc(x)`, for x from 0 to infinity."""
    if x < SERIES_FROM:
        return math.exp(x * x) * math.erfc(x)
    series = 1.0
    for k in range(TERMS, 0, -1):
        series = 1 - series * (k - 0.5) / (x * x)
    return series / (x * math.sqrt(math.pi))


def log_tail(x: float) -> float:
    """log P(N > x) for a standard normal N, and x from 0 to infinity."""
    return math.log(erfcx(x / math.sqrt(2)) / 2) - x * x / 2 if x < math.inf else -math.inf


def inverse_log_tail(log_chance: float) -> float:
    """The x whose `log_tail` this is. That is concave, so Newton's steps only ever fall."""
    x = math.sqrt(-2 * log_chance)
    for _ in range(MOST_STEPS if x < math.inf else 0):
        step = (log_chance - log_tail(x)) * math.sqrt(math.pi / 2) * erfcx(x / math.sqrt(2))
        x -= step
        if step <= 1e-8 * x:  # The next would be about its square.
            break
    return x
