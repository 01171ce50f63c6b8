"""Files that state more than their numbers: headers, indices, formulas, times, rates and links."""

from pathlib import Path

import h5py
import numpy as np
import openpyxl
import pandas
import pytest
import xlsxwriter
from scipy import ndimage
from scipy.io import wavfile

import onnx_si
from onnx_si.fitting.columns import has_no_order
from onnx_si.formats import reading
from onnx_si.formats.sheets import Columns
from onnx_si.images.times import time_jumps
from tests.api.test_conformal import halving, plain
from tests.graphs import saved

pytestmark = pytest.mark.usefixtures("cli")

VALUES = plain(6, 0, (3,)).round(3)
FRAME = pandas.DataFrame(VALUES, columns=["Na", "K", "Cl"])


def table(name, **columns):
    (stored,) = reading.read(name, Columns(**columns))
    return stored


def assert_read(name, values=VALUES, names=("Na", "K", "Cl"), **columns):
    stored = table(name, **columns)
    np.testing.assert_array_equal(stored.values, values)
    assert stored.columns == names


def written(frame, suffix, **options):
    writers = {"csv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}
    writers[suffix](f"t.{suffix}", **options)
    return f"t.{suffix}"


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_an_empty_row_keeps_its_place_and_an_index_is_no_column(suffix):
    gapped = FRAME.copy()
    gapped.iloc[[0, 3]] = np.nan
    assert_read(written(gapped, suffix, index=False), gapped.to_numpy())
    for index in [9, 2, 4, 17, 5, 0], [0, 1, 2, 0, 1, 2], list("abcdef"):
        assert_read(written(FRAME.set_axis(index), suffix))
    assert_read(written(FRAME[["Na"]], suffix, index=False), VALUES[:, :1], ("Na",))


def test_parquets_named_index_gives_the_ids_unless_it_was_fitted_as_a_column():
    name = written(FRAME.set_axis(pandas.Index([7, 8, 9, 20, 21, 5], name="serial")), "parquet")
    assert_read(name)
    assert table(name).ids[3] == "20"
    assert table(name, expected=["serial", "Na", "K", "Cl"]).values[3, 0] == 20


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_numbers_as_names_are_a_header_where_the_file_types_them(suffix):
    names = "63", "125", "1000"
    assert_read(written(FRAME.set_axis(names, axis=1), suffix, index=False), names=names)


@pytest.mark.parametrize("units", ["s,-,-,-", "-,mV,-,-", "s,mV,mV,%", "[s],[-],[V],[A]"])
def test_a_row_of_units_is_neither_the_header_nor_a_sample(units):
    header, *lines = FRAME.rename_axis("t").to_csv().splitlines()
    Path("t.csv").write_text("\n".join(["```csv", header, units, *lines, "```"]))
    assert_read("t.csv", id="t")
    assert_read("t.csv", np.c_[range(6), VALUES], ("t", "Na", "K", "Cl"))


def test_a_formula_needs_its_result_and_notes_are_no_table():
    def book(result):
        with xlsxwriter.Workbook("t.xlsx") as made:
            made.add_worksheet("Notes").write_row(0, 0, ["Made with version", 2])
            sheet = made.add_worksheet("Data")
            for line, row in enumerate([FRAME.columns, *VALUES]):
                sheet.write_row(line, 0, row)
            sheet.write_formula(2, 2, "=A3+B3", None, result)

    book(VALUES[1, 2])
    assert_read("t.xlsx")
    book(0)
    assert_read("t.xlsx", VALUES[:, :2], ("Na", "K"), ignore=["Cl"])
    openpyxl.load_workbook("t.xlsx").save("empty.xlsx")
    for name in "t.xlsx", "empty.xlsx":
        with pytest.raises(onnx_si.InputError, match="line 3, column 3: its formula was never"):
            table(name)


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%y %H:%M", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M:%S", "%Y.%m.%d %H:%M:%S"),
        *("%Y-%m-%d %H:%M:%S UTC", "%Y%m%d%H%M%S", "%Y%m%d_%H%M", "%a, %d %B %Y %H:%M"),
        *("%d.%m.%Y %H:%M:%S,000", "%y-%m-%d %H:%M", "%Y\u5e74%m\u6708%d\u65e5 %H:%M"),
    ],
)
def test_a_jump_is_seen_however_the_times_are_written(form):
    minutes = 10 * np.arange(30) + 300 * (np.arange(30) >= 20)
    times = pandas.Timestamp("2026-03-31 22:00") + pandas.to_timedelta(minutes, "min")
    jumps, notices = time_jumps(times.strftime(form))
    assert (jumps, [notice.code for notice in notices]) == ([20], ["time_jump"])


def test_times_that_are_unclear_are_named_only_where_it_matters():
    assert time_jumps(["01/03/2026 10:00", "01/03/2026 10:01", "01/03/2026 10:02"]) == ([], [])
    hours = [f"0{1 + hour // 24}/03/2026 {hour % 24}:00" for hour in range(20, 30)]
    jumps, (notice,) = time_jumps(hours)
    assert not jumps and "read day first" in notice
    assert "would go unseen" in time_jumps(["3 Mai 2026 10:00", "3 Mai 2026 10:01"])[1][0]


def test_a_recording_at_another_sample_rate_is_refused(cli):
    for name, rate in ("good", 16000), ("new", 48000):
        wavfile.write(f"{name}.wav", rate, plain(1, rate, (2000,))[0].astype("f"))
    words = saved(halving((1, 1, 64)), "m.onnx"), "--patches=64"
    cli("fit", *words, "good.wav", "-op")
    assert "48,000 Hz" in cli("test", *words, "new.wav", "--profile=p", status=1).stderr
    assert "16,000 Hz" in cli.error("fit", *words, "good.wav", "new.wav", "-op")


def test_hdf5_with_a_user_block_packed_values_and_links():
    Path("in").mkdir()
    for name in "outside.h5", "in/beside.h5":
        with h5py.File(name, "w") as file:
            file["x"] = VALUES
    with h5py.File("in/t.mat", "w", userblock_size=1024) as file:
        stated = {"_FillValue": np.int16(-9), "scale_factor": [0.5], "add_offset": 10}
        file.create_dataset("a/packed", data=np.int16([2, -9, 4])).attrs.update(stated)
        file["a/up"], file["soft"] = h5py.SoftLink("/"), h5py.SoftLink("/a/packed")
    for name in "in/t.mat", "in/t.mat:soft":
        np.testing.assert_array_equal(table(name).values, [11, np.nan, 12])
    with h5py.File("in/t.mat", "a") as file:
        file["near"] = h5py.ExternalLink("beside.h5", "x")
        file["far"] = h5py.ExternalLink("../outside.h5", "x")
    assert_read("in/t.mat:near", names=None)
    with pytest.raises(onnx_si.InputError, match="leads out of its folder"):
        table("in/t.mat:far")


def test_related_columns_that_lie_side_by_side_by_chance_are_no_signal():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 8)) + 0.3 * rng.normal(size=(300, 8))
        assert has_no_order(rows / rows.std(axis=0), True)
    assert not has_no_order(ndimage.uniform_filter1d(rng.normal(size=(300, 12)), 3), True)
