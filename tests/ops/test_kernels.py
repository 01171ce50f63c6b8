"""The C kernels at the edges of their blocks, against onnxruntime, SciPy and NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from onnx_si.ops.conditions import Conditions, Slack
from onnx_si.ops.device import Device
from onnx_si.ops.kernels.cpu import CompiledCpu
from onnx_si.ops.windows import sliding
from tests.graphs import Graph
from tests.ops.test_properties import check


@pytest.mark.parametrize("blocks", range(2, len(CompiledCpu().blocks) + 1))
@pytest.mark.parametrize(("channels", "filters"), [(3, 1), (3, 3), (3, 9), (8, 9), (19, 17)])
def test_each_instruction_set_convolves_alike(blocks, channels, filters):
    device = CompiledCpu()
    del device.blocks[blocks:]
    graph = Graph((1, channels, 9, 11))
    graph.conv("x", channels, filters)
    check(graph, (1, channels, 9, 11), device)


def test_threads_change_no_bit():
    rng = np.random.default_rng(0)
    z, values = np.sort(rng.random(9)), rng.standard_normal((9, 100_000))
    at = np.linspace(z[0], z[-1], 13)
    shared = CompiledCpu(3).interpolate(z, values, at, 0.1)
    assert (shared == CompiledCpu(1).interpolate(z, values, at, 0.1)).all()
    np.testing.assert_allclose(shared, Device().interpolate(z, values, at, 0.1), atol=1e-12)


@pytest.mark.parametrize("rows", [1, 8])
def test_threads_share_a_convolution_and_change_no_bit(rows):
    rng = np.random.default_rng(0)
    weights, bias = rng.standard_normal((1, 16, 1, 2, 9)), rng.standard_normal((1, 16))
    axes = sliding((201, 199), (3, 3), None, None, [1] * 4, "NOTSET")
    images = rng.standard_normal((rows, 2 * 201 * 199))
    shared, alone, plain = (
        device.convolution(weights, bias, axes, None)(images, 0.1)
        for device in (CompiledCpu(3), CompiledCpu(1), Device())
    )
    assert (shared == alone).all()
    assert np.abs(shared - plain).max() < 1e-12


@pytest.mark.parametrize("size", [1, 5, 7, 9, 23])
@pytest.mark.parametrize("lengths", [(1,), (40,), (1, 5), (3, 24), (50, 7), (9, 97), (4, 11, 6)])
def test_smoothing_equals_scipys(device, lengths, size):
    rng = np.random.default_rng(0)
    taps, images = rng.standard_normal((3, size)), rng.standard_normal((4, 2, *lengths))
    taps[0, : size // 3] = taps[0, size - size // 3 :] = taps[1, : size // 4] = 0
    expected = [images] * 3
    for axis in range(2, images.ndim):
        expected = [
            ndimage.correlate1d(*pair, axis, mode="constant") for pair in zip(expected, taps)
        ]
    ours = device.smoothing(taps, (2, *lengths))(device.upload(images.reshape(4, -1)))
    np.testing.assert_allclose(
        device.download(ours), np.stack(expected, axis=1).reshape(4, -1), rtol=0, atol=1e-12
    )


def test_a_pool_keeps_nan_and_passes_over_minus_infinity():
    rng = np.random.default_rng(0)
    planes, index = rng.standard_normal((3, 500)), rng.integers(500, size=(4, 300))
    planes[:, ::7], planes[:, ::31] = -np.inf, np.nan
    np.testing.assert_array_equal(CompiledCpu().maxima(planes, index), planes[:, index].max(axis=1))


def test_cuts_merge_without_doubles(device):
    z, cuts = [-1.0, 0.0, 2.0], [-1.0, -0.5, -0.5 + 1e-15, -1e-15, 0.0, 1e-15, 1.0, 2.0, 2.5]
    merged = device.merged(device.upload(z), device.upload(cuts))
    assert device.download(merged).tolist() == [-1.0, -0.5, 0.0, 1.0, 2.0]


def test_a_group_is_contested_where_its_leader_changes(device):
    rivals = np.random.default_rng(0).standard_normal((4, 2, 3, 150))
    rivals[:, :, 2] = rivals[:, :, 0] * (1 + 2.0**-52)  # A tie is no change.
    leader = rivals[:, :, :2].argmax(axis=2)
    contested, _ = device.contested(device.upload(rivals))
    np.testing.assert_array_equal(device.download(contested), leader[1:] != leader[:-1])


def recorded_calls():
    """A call of every entry point that takes arrays, as the device makes it."""
    device, calls, rng = CompiledCpu(), {}, np.random.default_rng(0)
    native = device.kernels

    class Recorder:
        def __getattr__(self, name):
            def call(*arguments):
                calls[name] = arguments
                return getattr(native, name)(*arguments)

            return call

    device.kernels, z, values = Recorder(), np.arange(3.0), rng.standard_normal((3, 20))
    index, axes = rng.integers(20, size=(2, 7)), sliding((4, 5), (3, 3), None, None, None, "NOTSET")
    device.crossings(z, values, 0.0)
    device.merged(z, z + 0.5)
    device.contested(rng.standard_normal((3, 1, 2, 8)))
    device.chord_errors([*values, values[0]], np.ones((2, 4)), np.ones(2), True)
    device.holding(z, values, z, Conditions(np.full(20, -1, np.int8), True), Slack(0.1, values[0]))
    device.interpolate(z, values, z)
    device.rectify(values, 0.0)
    device.patches(values, index)
    device.maxima(values, index)
    device.smoothing(np.ones((1, 3)), (1, 4, 5))(values)
    device.convolution(np.ones((1, 2, 1, 1, 9)), np.ones((1, 2)), axes, None)(values, 1.0)
    return native, calls


def test_every_entry_point_refuses_a_short_array_and_an_index_outside():
    native, calls = recorded_calls()
    assert set(calls) == {n for n in dir(native) if n[0] != "_" and "32" not in n} - {"blocks"}
    written = {"merged": 2, "interpolate": 3, "patches_float64": 2, "maxima_float64": 2, "tents": 6}
    for name, arguments in calls.items():
        short, at = list(arguments), written.get(name, 1)
        short[at] = short[at].ravel()[:-1]
        with pytest.raises(ValueError, match="do not fit"):
            getattr(native, name)(*short)
    for name in "patches_float64", "maxima_float64":
        planes, index, *rest = calls[name]
        with pytest.raises(ValueError, match="do not fit"):
            getattr(native, name)(planes, index + 20, *rest)
    *arrays, band = calls["convolve_float64"]
    for part in "offsets", "inward", "outward", "sizes":
        with pytest.raises(ValueError, match="do not fit"):
            native.convolve_float64(*arrays, band._replace(**{part: getattr(band, part) + 999}))
