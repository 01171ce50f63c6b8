"""Where a recording's column of times jumps."""

import contextlib
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import numpy as np

# A step of over so many times the usual one is a jump.
JUMP = 1.5

DATES = (
    "%d.%m.%Y ",
    "%m/%d/%Y ",
    "%d/%m/%Y ",
    "%Y/%m/%d ",
    "%d-%m-%Y ",
    "%m/%d/%y ",
    "%d.%m.%y ",
    "",
)
CLOCKS = ("%H:%M:%S.%f", "%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%I:%M %p", "")


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _by_format(form: str) -> Callable[[str], float]:
    return lambda text: _seconds(datetime.strptime(text, form))


PARSERS: list[Callable[[str], float]] = [
    lambda text: float(text.replace(",", ".")),
    lambda text: _seconds(datetime.fromisoformat(text)),
    *(_by_format((date + clock).strip()) for date in DATES for clock in CLOCKS if date or clock),
]


def jumps(ids: Sequence[str]) -> list[int]:
    """The rows that do not follow on from the one before. Ids that are no times have none."""
    texts = [re.sub(r" ?line \d+$", "", text) for text in ids]
    timed = [row for row, text in enumerate(texts) if text]
    found = []
    for parse in PARSERS:
        with contextlib.suppress(ValueError, OverflowError):
            steps = np.diff([parse(texts[row]) for row in timed]) / np.diff(timed)
            found.append([timed[i + 1] for i in _odd(steps)])
    # Where day and month could change places, the reading with fewer jumps is the right one.
    return min(found, key=len, default=[])


def _odd(steps: np.ndarray) -> list[int]:
    moving = steps[steps != 0]
    if not len(moving):
        return []
    direction = np.sign(np.median(moving))
    usual = np.quantile(np.abs(moving), 0.75)
    return np.flatnonzero((direction * steps < 0) | (np.abs(steps) > JUMP * usual)).tolist()
