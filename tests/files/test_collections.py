"""Data set folders, sheets and recordings, as people have them."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import onnx_si
from onnx_si import InputError, SelectiveTest
from tests.files.test_preparation import blind
from tests.graphs import saved
from tests.views.test_report import opened

pytestmark = pytest.mark.usefixtures("cli")

SPOTS = {"crack": (slice(1, 4), slice(1, 4)), "stain": (slice(8, 11), slice(7, 10))}
NAMES = [f"Größe {i}" for i in range(12)]


def picture(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values.astype(np.uint8)).save(path)


@pytest.fixture
def mvtec(cli):
    """Every kind of defect has a 000.png, in a place of its own."""
    rng = np.random.default_rng(0)
    for folder, count in ("train/good", 60), ("test/good", 4), *((f"test/{k}", 3) for k in SPOTS):
        for i in range(count):
            image, truth = rng.normal(100, 5, (12, 12)), np.zeros((12, 12))
            if spot := SPOTS.get(kind := folder.split("/")[1]):
                image[spot], truth[spot] = 200, 255
                picture(f"part/ground_truth/{kind}/{i:03}_mask.png", truth)
            picture(f"part/{folder}/{i:03}.png", image)
    cli("fit", saved(blind(1, 12, 12), "m.onnx"), "part/train", "-o", "p")
    return ["m.onnx", "--profile=p", "--search=none"]


@pytest.mark.parametrize(
    "truth",
    [
        ["part/ground_truth"],
        ["part/ground_truth/*/*.png"],
        [f"part/ground_truth/{kind}" for kind in SPOTS],
    ],
)
def test_each_defect_has_its_own_truth_and_rate(mvtec, truth, cli):
    words = ["--normal=part/test/good", "--anomalous=part/test", *(f"--truth={t}" for t in truth)]
    (found,) = cli.rows("evaluate", *mvtec, *words)
    located = found["methods"]["conformal"]["located"]
    assert (found["normal"], located["count"], located["of"]) == (4, 6, 6)
    assert [Path(row["folder"]).name for row in found["folders"]] == ["good", *SPOTS]


def test_one_mask_never_serves_two_images_and_outputs_keep_the_folders(mvtec, cli):
    both = [f"part/test/{kind}" for kind in SPOTS]
    rows = cli.rows("test", *mvtec, *both, "--mask=part/ground_truth/crack", status=1)
    assert [row["status"] == "error" for row in rows] == [False] * 3 + [True] * 3
    cli("test", *mvtec, "part/test", "--save-region=out")
    for kind, spot in SPOTS.items():
        assert np.load(f"out/{kind}/000-anomaly.npy")[spot].all()


def sheet(name, rows, order=range(12), header=NAMES):
    lines = [["sample", *(header[i] for i in order), "note"]]
    lines += [
        [f"s-{k}", *(repr(row[i]) for i in order), "ok"] for k, row in enumerate(rows.tolist())
    ]
    Path(name).write_text("\n".join(map(",".join, lines)), "utf-8")
    return name


@pytest.mark.parametrize("header", [NAMES, list(map(str, range(1, 13)))])
def test_a_sheets_columns_go_by_the_profiles_names(header):
    rows = np.random.default_rng(0).normal(10 * np.arange(12), 1, (65, 12))
    normal = sheet("good.csv", rows[:60], header=header)
    profile = onnx_si.fit(blind(12), normal, id="sample", ignore=["note"])
    test = SelectiveTest(blind(12), profile=profile, search="none")
    turned = list(test.run_many(sheet("new.csv", rows[60:], range(11, -1, -1), header)))
    assert profile.header["images"] == 60
    assert [result.image for result in turned] == [f"new.csv[s-{k}]" for k in range(5)]
    assert [r.image_sha256 for r in turned] == [r.image_sha256 for r in test.run_many(rows[60:])]
    (short,) = test.run_many(sheet("short.csv", rows[60:], range(11), header))
    assert f"lacks columns that the normal images have: {header[11]!r}" in short.message


def test_a_groups_sheet_may_have_further_columns_and_spellings():
    rows = np.random.default_rng(0).standard_normal((6, 12))
    source = {"normal": sheet("good.csv", rows), "id": "sample", "ignore": ["note"]}
    labels = ["Zoë", "ZOË ", "Zoe\u0308", "Al  B", "al b", "Cy"]
    lines = [f"{k % 2},{label},s-{k}" for k, label in enumerate(labels)][::-1]
    Path("g.csv").write_text("\n".join(["site,Patient ID,sample", *lines]), "utf-8")
    assert onnx_si.fit(blind(12), **source, groups="g.csv").header["groups"] == 3
    Path("g.csv").write_text("\n".join(["site,who,sample", *lines]), "utf-8")
    with pytest.raises(InputError, match=r"name it as g\.csv:COLUMN"):
        onnx_si.fit(blind(12), **source, groups="g.csv")
    assert onnx_si.fit(blind(12), **source, groups="g.csv:site").header["groups"] == 2


@pytest.mark.parametrize(
    ("text", "options", "codes"),
    [
        ("id,a,b\nx,1,2\ny,3,4\nTotal,4,6", {"id": "id"}, ["summary_row"]),
        ("volts\n1\n2\n\n4\n5", {"patches": 2}, ["column_gaps"]),
        ("volts\n\n1\n\n2\n\n4\n\n5\n", {"patches": 2}, []),
    ],
)
def test_a_total_and_a_gap_are_not_read_silently(text, options, codes):
    Path("a.csv").write_text(text)
    image = next(SelectiveTest(blind(2), **options)._pipeline.reader.many("a.csv"))
    assert [notice.code for notice in image.warnings] == codes


RECORDING = """<script>addEventListener("load", () => {
  const heads = [...document.querySelectorAll("h2 ~ h3")];
  const seen = heads.map(h => [h.textContent, h.nextSibling.tagName]);
  document.body.textContent = JSON.stringify(seen);
});</script>"""


def test_a_recording_becomes_patches_with_their_places_and_is_drawn_whole(cli):
    good, new = np.random.default_rng(0).standard_normal((2, 3000))
    new[1234:1237] += 12
    np.savetxt("good.csv", good)
    np.savetxt("new.csv", new[:1500])
    words = [saved(blind(1, 32), "m.onnx")]
    (header,) = cli.rows("fit", *words, "good.csv", "--patches=8", "-o", "p")
    assert header["images"] - header["overlapping"] <= 3000 // 32
    rows = cli.rows("test", *words, "new.csv", "--profile=p", "--search=none", "--report=r.html")
    assert [row["place"][0][0] for row in rows] == [*range(0, 1468, 8), 1468]
    holding = [row for row in rows if row["place"][0][0] < 1234 < row["place"][0][1] - 2]
    assert len(holding) == 4 and all(1234 <= row["anomaly_peak"][0] <= 1236 for row in holding)
    assert opened("r.html", RECORDING) == [["new.csv", "svg"]]
