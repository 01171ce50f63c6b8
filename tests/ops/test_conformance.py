import re

import pytest

from onnx_si.ops.device import Device
from onnx_si.ops.registry import RULES
from tests.ops import conformance
from tests.ops.test_rules import LINES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("op", RULES)
def test_op_passes_its_node_cases_and_has_a_line_test(op, device):
    cases = [case for case in conformance.cases() if case.node.op_type == op and not case.excuse]
    assert cases or op in {line[0] for line in LINES}, f"{op} has no line test"
    for case in cases:
        try:
            conformance.check_values(case, device)
            conformance.check_line(case, device)
        except Exception as error:
            error.add_note(case.name)
            raise


@pytest.mark.parametrize("names", conformance.EXCUSED)
def test_no_excuse_is_stale(names):
    cases = [case for case in conformance.cases() if re.fullmatch(names, case.name)]
    assert cases
    assert [case.name for case in cases if conformance.passes(case, Device())] == []


def test_where_onnxruntime_differs_from_a_case_the_rule_follows_onnxruntime():
    (case,) = [case for case in conformance.cases() if case.excuse == conformance.RUNTIME_VALUES]
    conformance.check_line(case, Device())


def test_the_document_is_that_of_the_registry():
    """That all these cases pass is the first test's job."""
    everything = {case.name for case in conformance.cases()}
    assert conformance.DOCUMENT.read_text() == conformance.document(everything)
    assert len(RULES) >= 60
