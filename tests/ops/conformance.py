"""The ONNX project's own node cases, for each op that has a rule.

`python -m tests.ops.conformance` writes docs/ops.md from them.
"""

import functools
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, numpy_helper
from onnx.backend.test.loader import load_model_tests

from onnx_si.base.messages import ModelError
from onnx_si.graph import convert, walk
from onnx_si.ops.device import Device
from onnx_si.ops.registry import RULES, Context, NoRule, Varying
from tests.graphs import assert_follows_runtime

DOCUMENT = Path(__file__).resolve().parents[2] / "docs/ops.md"
FLOATS = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)

TRAINING = "training mode, which is refused"
EMPTY = "a tensor with no elements, which is folded as a constant and never reaches a rule"
NOT_SQUARE = "an exponent other than 2, which gets the sampled method"
NOT_MATRIX = "a Gemm of other than matrices, new in opset 29, which onnxruntime does not run"
RUNTIME_VALUES = "onnxruntime differs from the expected values; the rule follows onnxruntime"
RUNTIME_SHAPE = "onnxruntime gives another shape than the standard; that gets the sampled method"

# The float cases that do not apply, as patterns of their names. Each must match a case, and each
# case that it matches must fail without it.
EXCUSED = {
    r"test_batchnorm_.*_training_mode|test_training_dropout(_default)?(_mask)?": TRAINING,
    r"test_(reduce_.*_empty_set.*|constant_pad_to_empty|reshape_allowzero_reordered)": EMPTY,
    r"test_slice_start_out_of_bounds|test_split_zero_size_splits_.*": EMPTY,
    r"test_pow(_example|_bcast_array|_types_float32_.*)?": NOT_SQUARE,
    r"test_gemm_(linear_(vector|rank|empty).*|high_rank_transpose)": NOT_MATRIX,
    r"test_averagepool_3d_dilations_large_.*_pad_is_1_ceil_mode_is_True": RUNTIME_VALUES,
    r"test_averagepool_1d_dilations_same_(upper|lower)": RUNTIME_SHAPE,
}


@dataclass(frozen=True)
class Case:
    name: str
    model: onnx.ModelProto
    inputs: dict
    outputs: list
    rtol: float
    atol: float

    @property
    def node(self):
        return self.model.graph.node[0]

    @property
    def excuse(self):
        return next((why for names, why in EXCUSED.items() if re.fullmatch(names, self.name)), None)

    def varying(self, every):
        """The inputs to vary: each float one that the rule allows, or only the first."""
        allowed = RULES[self.node.op_type].varying or range(len(self.node.input))
        names = [self.node.input[i] for i in allowed]
        return names if every and self.node.op_type != "Gemm" else names[:1]


def _array(value):
    return numpy_helper.to_array(value) if isinstance(value, TensorProto) else np.asarray(value)


@functools.cache
def cases():
    """The cases of one node with a rule, whose data and first output are float tensors."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        loaded = load_model_tests(kind="node")
    found = []
    for test in loaded:
        graph = test.model.graph
        node = graph.node[0]
        if len(graph.node) > 1 or node.domain or node.op_type not in RULES:
            continue
        data = next(
            v for v in graph.input if v.name == node.input[(RULES[node.op_type].varying or [0])[0]]
        )
        if all(value.type.tensor_type.elem_type in FLOATS for value in (data, graph.output[0])):
            inputs, outputs = test.data_sets[0]
            named = {value.name: _array(array) for value, array in zip(graph.input, inputs)}
            found.append(
                Case(test.name, test.model, named, list(map(_array, outputs)), test.rtol, test.atol)
            )
    return found


def check_values(case, device):
    node, varying = case.node, case.varying(every=True)
    operands = [
        Varying(case.inputs[n].shape) if n in varying else case.inputs.get(n) for n in node.input
    ]
    context = Context(device, walk.opset_of(case.model), len(node.output))
    ops = RULES[node.op_type].build(context, operands, walk.attributes(node))
    batches = [device.upload([case.inputs[name]] * 2) for name in varying]
    for op, expected in zip(ops, case.outputs):
        ours = device.download(op.forward(*batches))
        assert ours.shape == (2, *expected.shape)
        # The expected values carry the rounding of their own type.
        rtol = max(case.rtol, {"bfloat16": 2**-6, "float16": 2**-9}.get(expected.dtype.name, 0))
        np.testing.assert_allclose(
            ours[1], expected.astype(np.float64), rtol=rtol, atol=max(case.atol, 1e-6)
        )


def check_line(case, device):
    """Along a random line through the case's first varying input, for each float output."""
    (name,) = case.varying(every=False)
    rng, start = np.random.default_rng(0), case.inputs[name].astype(np.float64)
    for output in case.model.graph.output:
        if output.type.tensor_type.elem_type not in FLOATS:
            continue
        model = walk.copied(case.model)
        graph = model.graph
        graph.initializer.extend(
            numpy_helper.from_array(v, n) for n, v in case.inputs.items() if n != name
        )
        walk.refill(graph.input, [value for value in graph.input if value.name == name])
        walk.refill(graph.output, [output])
        model.ir_version = max(model.ir_version, 4)
        convert.to_float32(model)
        model = convert.to_runnable_versions(model)
        # Large cases move less, so that the count of pieces stays small.
        reach = 2.0 if start.size < 2000 else 200 / start.size
        a = np.asarray(np.clip(np.nan_to_num(start), -50, 50) + rng.standard_normal(start.shape))
        assert_follows_runtime(model, a, np.asarray(reach * rng.standard_normal(a.shape)), device)


def passes(case, device):
    try:
        check_values(case, device)
        check_line(case, device)
    except (AssertionError, NoRule, ModelError, ValueError, KeyError, ZeroDivisionError):
        return False
    return True


def document(passed):
    """docs/ops.md, given the names of the cases that passed."""
    applying = [case for case in cases() if not case.excuse]
    total = Counter(case.node.op_type for case in applying)
    good = Counter(case.node.op_type for case in applying if case.name in passed)
    rules = sorted(RULES.items())
    kinds = sorted({r.kind for _, r in rules})
    rows = [f"| {k} | {', '.join(op for op, r in rules if r.kind == k)} |" for k in kinds]
    limits = dict.fromkeys(r.limits for _, r in rules if r.limits)
    limited = [f"| {', '.join(op for op, r in rules if r.limits == k)} | {k} |" for k in limits]
    excused = Counter((case.excuse, case.node.op_type) for case in cases() if case.excuse)
    reasons = []
    for reason in dict.fromkeys(EXCUSED.values()):
        ops = [f"{op} ({count})" for (why, op), count in sorted(excused.items()) if why == reason]
        reasons.append(f"| {', '.join(ops)} | {reason} |")
    return TEMPLATE.format(
        count=len(RULES),
        version=".".join(onnx.__version__.split(".")[:2]),
        passed=good.total(),
        total=total.total(),
        rows="\n".join(rows),
        limited="\n".join(limited),
        reasons="\n".join(reasons),
    )


TEMPLATE = """\
# Ops

<!-- Written by `python -m tests.ops.conformance`. A test fails when it is out of date. -->

{count} op types have a rule. Affine and piecewise-linear ops give the method `exact`, and a smooth
one makes it `approximated`. Any other op that onnxruntime runs, or a use outside a rule's limits,
makes it `sampled`. Ops that do not depend on the image are constants, and need no rule.

The cases are the float node cases of onnx {version}. Each is checked against its expected values,
and along a random line against onnxruntime: {passed} of {total} pass. An op with no such case
has a line test in `tests/ops/test_rules.py`.

| kind | ops |
|---|---|
{rows}

| ops | limits |
|---|---|
{limited}

## Cases that do not apply

| cases | reason |
|---|---|
{reasons}
"""

if __name__ == "__main__":
    DOCUMENT.write_text(document({case.name for case in cases() if passes(case, Device())}))
