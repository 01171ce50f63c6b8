from hypothesis import given
from hypothesis import strategies as st

from onnx_si.stats.intervals import IntervalSet

SETS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), max_size=5)


def members(parts):
    return {point for point in range(12) if any(low < point + 0.5 < high for low, high in parts)}


@given(SETS, SETS)
def test_operations_are_those_of_sets(first, second):
    a, b = IntervalSet.of(first), IntervalSet.of(second)
    assert members(a | b) == members(first) | members(second)
    assert members(a & b) == members(first) & members(second)
    assert members(a - b) == members(first) - members(second)
    assert members(a.clipped(3, 8)) == members(first) & set(range(3, 8))
    assert a.length == len(members(first))
    ends = [end for part in a - b for end in part]
    assert ends == sorted(set(ends))
