"""Tables and sensor logs: their units, names, gaps and formats."""

import gzip
import re
from pathlib import Path

import h5py
import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.io import wavfile

import onnx_si
from onnx_si.formats import reading
from onnx_si.formats.sheets import Columns
from onnx_si.images.times import time_jumps
from tests.api.test_conformal import plain
from tests.graphs import Graph, autoencoder, saved

NAMES = ["<b>flow", "heat", "volt", "$x$", "load", "rate"]
MIXING = np.linalg.qr(plain(1, 5, (6, 2))[0])[0]


def linear(steps, level=0.0, unit=1.0):
    """A linear autoencoder of six columns, with its scaler inside."""
    graph = Graph((1, *steps, 6))
    level, unit = level * np.ones(6), unit * np.ones(6)
    y = graph.op("MatMul", graph.op("Div", graph.op("Sub", "x", level), unit), MIXING @ MIXING.T)
    graph.op("Add", graph.op("Mul", y, unit), level)
    return graph.model()


def rows(count, seed):
    return 2 * plain(count, seed, (2,)) @ MIXING.T + 0.5 * plain(count, seed + 100, (6,))


def sheet(name, values, **first):
    frame = pandas.DataFrame({**first, **dict(zip(NAMES, values.T))})
    frame.to_csv(name, index=False)
    return name


@settings(max_examples=12)
@given(st.integers(0, 5), st.floats(-4, 4), st.floats(-20, 20), st.booleans())
def test_a_columns_unit_changes_no_pvalue_of_the_scan(
    tmp_path_factory, column, power, zero, is_log
):
    folder, steps = tmp_path_factory.mktemp("units"), [8] if is_log else []
    options = {"scan": "scan"} | ({"patches": 8} if is_log else {})
    normal, new = rows(80 * (8 if is_log else 1), 0), rows(48, 1)
    new[::7, column] += 3
    found = []
    for unit, level in (1, 0), (10**power, zero * 10**power):
        units, levels = (
            np.where(np.arange(6) == column, x, usual) for x, usual in ((unit, 1), (level, 0))
        )
        detector = onnx_si.Detector(linear(steps, levels, units), shrinkage=1, **options)
        detector.fit(sheet(folder / "good.csv", normal * units + levels))
        found.append(detector.pvalues(sheet(folder / "new.csv", new * units + levels)))
    assert found[0].tolist() == found[1].tolist() and len(set(found[0])) > 2


def test_one_column_of_large_units_does_not_make_a_row_far_from_the_profile(tmp_path):
    units = 10.0 ** np.array([0, 0, 0, 0, 0, 4])
    profile = onnx_si.fit(linear([], 0, units), sheet(tmp_path / "good.csv", rows(150, 0) * units))
    test = onnx_si.SelectiveTest(linear([], 0, units), profile=profile, search="none", jobs=1)

    def far(values):
        return ["far_from_profile" in row.warning_codes for row in test.run_many(values * units)]

    assert not any(far(rows(100, 1))) and not any(far(rows(5, 1) + 40 * np.eye(6)[5]))
    assert all(far(rows(5, 1) + 100))


def test_a_finding_names_its_column_with_statistics_from_a_file(cli):
    units, new = 10.0 ** np.arange(-3, 3), rows(6, 1) + 9 * np.eye(6)
    pandas.Series(units, NAMES).to_csv("std.csv")
    np.save("mean.npy", 7 * units)
    words = [saved(linear([]), "m.onnx"), sheet("good.csv", (rows(150, 0) + 7) * units)]
    said = cli("fit", *words, "--mean=mean.npy", "--std=std.csv", "-o", "p").stdout
    assert "columns, each with its own unit" in said
    test = ["test", "m.onnx", sheet("new.csv", (new + 7) * units), "--profile=p"]
    first = [row["findings"][0] for row in cli.rows(*test)]
    assert [found["column"] for found in first] == NAMES
    assert [found["excess"] for found in first] / units == pytest.approx(np.diag(new), abs=0.5)
    assert ", in heat;" in cli(*test, "--report=r.html", "--plot=x.svg").stdout
    page = Path("r.html").read_text()
    assert "&lt;b&gt;flow: " in page and "<b>flow" not in page
    pandas.Series(units, NAMES)[::-1].to_csv("std.csv")
    assert "in one order" in cli.error("fit", *words, "--std=std.csv", "-o", "p")


@pytest.mark.parametrize(
    ("smooth", "layout", "apart"),
    [(0, None, True), (2, None, False), (0, "no-channels", False), (2, "channels-last", True)],
)
def test_the_normal_rows_tell_a_table_from_a_signal_unless_the_layout_does(
    smooth, layout, apart, tmp_path
):
    values = ndimage.gaussian_filter(plain(80, 0, (20,)), (0, smooth))
    np.savetxt(tmp_path / "t.csv", values, delimiter=",")
    profile = onnx_si.fit(autoencoder((1, 1, 20)), tmp_path / "t.csv", layout=layout)
    assert profile.header["columns_apart"] == apart
    result = onnx_si.SelectiveTest(autoencoder((1, 1, 20)), profile=profile).run(
        values[0] + 9 * np.eye(20)[7]
    )
    assert result.anomaly_peak == [7] and result.status == "tested"


def test_a_gap_or_a_jump_costs_only_its_patches_and_a_finding_has_its_time(cli):
    clock = np.datetime64("2026-01-01T00:00") + np.arange(800)
    good, new = rows(800, 0), rows(80, 1)
    good[100, 5] = new[70, 5] = np.nan
    new[21, 1] += 20
    model = saved(linear([8]), "m.onnx")
    (header,) = cli.rows(
        "fit", model, sheet("good.csv", good, time=clock), "--patches=8", "--id=time", "-o", "p"
    )
    assert header["images"] == 99 and "gaps" in header["warning_codes"]
    clock[44:] += 600
    words = ["test", model, sheet("new.csv", new, time=clock[:80]), "--profile=p", "--search=none"]
    found = cli.rows(*words, "--report=r.html", status=1)
    assert [row["place"][0][0] for row in found] == [0, 8, 16, 24, 32, 36, 44, 52, 60, 68, 72]
    traces = re.findall(r'<path d="(M[^"]{200,})"', Path("r.html").read_text())
    assert [trace.count("M") for trace in traces[:6]] == [2] * 6  # No line crosses the gap.
    assert [row["status"] == "error" for row in found] == [False] * 9 + [True, False]
    assert "'rate'" in found[9]["message"] and "00:43" in found[0]["warnings"][0]
    first = found[2]["findings"][0]
    assert (first["column"], first["time"]) == ("heat", "2026-01-01 00:21:00")
    assert Path("r.html").read_text().count('aria-label="volt"') > 1


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (["1", "2", "3", "4", "9", "10"], [4]),
        (["0,1", "0,2", "0,3", "0,1", "0,2"], [3]),
        ([f"{day}.01.2026 23:00" for day in (10, 11, 12, 13, 20, 21)], [4]),
        (["11/01/2026", "12/01/2026", "13/01/2026", "14/01/2026"], []),
        (["10:00", "10:01", "line 4", "10:03", "10:04"], []),
        (["a", "b", "z"], []),
    ],
)
def test_jumps_in_times_as_people_write_them(ids, expected):
    assert time_jumps(ids)[0] == expected


@pytest.mark.parametrize(("stride", "warned"), [(24, True), (7, False)])
def test_patches_of_one_phase_are_warned_of(stride, warned, cli):
    np.save("days.npy", np.sin(np.arange(2400) * np.pi / 12) + 0.1 * plain(1, 0, (2400,))[0])
    (header,) = cli.rows(
        "fit",
        saved(autoencoder((1, 1, 24)), "m.onnx"),
        "days.npy",
        f"--patches={stride}",
        "-o",
        "p",
    )
    assert ("one_phase" in header["warning_codes"]) == warned


@pytest.mark.parametrize(("gain", "pattern", "warned"), [(1, 0, False), (3, 0, True), (1, 2, True)])
def test_folders_of_different_products_are_warned_of(gain, pattern, warned, cli):
    stripes = pattern * (-1.0) ** np.arange(16)
    for name, images in ("a", plain(30, 0) + stripes), ("b", gain * plain(30, 1) - stripes):
        Path(name).mkdir()
        np.save(f"{name}/images.npy", images)
    (header,) = cli.rows("fit", saved(autoencoder((1, 1, 12, 16)), "m.onnx"), "a", "b", "-o", "p")
    assert ("mixed_classes" in header["warning_codes"]) == warned


def test_every_format_of_a_table_gives_the_same_values_and_names(cli):
    frame = pandas.DataFrame(rows(5, 0).round(9), columns=NAMES)
    frame.insert(0, "time", pandas.date_range("2026-01-01", periods=5, freq="h"))
    frame.iloc[2, 6] = np.nan
    frame.to_excel("t.xlsx", index=False)
    frame.set_index("time").to_parquet("t.parquet")
    Path("t.csv.gz").write_bytes(gzip.compress(frame.to_csv(index=False).encode()))
    with pandas.ExcelWriter("two.xlsx") as book:
        frame[:1].to_excel(book, sheet_name="notes")
        frame.to_excel(book, sheet_name="data", index=False)
    for name in "t.xlsx", "t.parquet", "t.csv.gz", "two.xlsx:data":
        (stored,) = reading.read(name, Columns("time"))
        np.testing.assert_array_equal(stored.values, frame[NAMES])
        assert stored.columns == tuple(NAMES) and stored.ids[1].endswith("01:00:00")
    with pytest.raises(onnx_si.InputError, match=r"sheets notes, data; name one"):
        reading.read("two.xlsx")


def test_hdf5_and_wav(cli):
    values = plain(3, 0)
    with h5py.File("x.h5", "w") as file:
        file["scans/images"], file["labels"] = values, np.arange(3)
    model = saved(autoencoder((1, 1, 12, 16)), "m.onnx")
    for name in "x.h5", "x.h5:/scans/images":
        assert len(cli.rows("test", model, name, "--search=none")) == 3
    for samples in np.int16([-32768, 0, 16384]), np.uint8([0, 128, 192]), np.float32([-1, 0, 0.5]):
        wavfile.write("x.wav", 8000, samples)
        assert reading.read("x.wav")[0].values.tolist() == [-1, 0, 0.5]


@pytest.mark.parametrize("label", ["id", "ignored", "none"])
def test_summaries_at_a_sheets_end_are_left_out(label, cli):
    values = rows(20, 0)
    ends = np.vstack([values, values.mean(axis=0).round(3), values.std(axis=0, ddof=1).round(3)])
    first = {} if label == "none" else {"part": [*map(str, range(20)), "Mean", "St. dev."]}
    columns = {"id": Columns("part"), "ignored": Columns(ignore=["part"]), "none": None}[label]
    (stored,) = reading.read(sheet("t.csv", ends, **first), columns)
    assert len(stored.values) == 20 and [w.code for w in stored.warnings] == ["summary_row"]


@pytest.mark.parametrize("header", ["", "a,b,c\n", "a,b,c\n-,kg,-\n"])
def test_a_first_row_of_dashes_is_a_row_with_gaps(header, cli):
    Path("t.csv").write_text(f"{header}-,-,-\n1.5,2,3\n4,5,6\n")
    assert np.isnan(reading.read("t.csv")[0].values).all(axis=1).tolist() == [True, False, False]
