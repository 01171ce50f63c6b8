import json
import os
import re
import shutil
import subprocess
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.graphs import autoencoder, saved

HOSTILE = '<img src=x onerror="document.title=1">&amp;$\\frac{$.npy'

# Added to a copy of the page: it clicks headings as a reader would, and notes what it sees.
READER = """<script>addEventListener("load", () => {
  const rows = () => [...document.querySelectorAll("#results tbody tr")];
  const column = n => rows().map(row => row.cells[n].textContent);
  const click = n => (document.querySelectorAll("#results th button")[n].click(), column(n));
  document.body.textContent = JSON.stringify({
    title: document.title, names: column(0), rising: click(5), falling: click(5),
    widths: [...document.images].map(image => image.naturalWidth),
    fetched: performance.getEntriesByType("resource").length,
  });
});</script>"""


def test_the_report_in_headless_chromium(cli, vae, anomalous, tmp_path):
    browser = next(
        filter(None, map(shutil.which, ["google-chrome", "chromium", "chromium-browser"])), None
    )
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    np.save("s.npy", [*np.random.default_rng(0).normal(0, 1.6, (3, 16, 16)), np.zeros((16, 16))])
    np.save(HOSTILE, anomalous)
    rows = cli.rows("test", vae, "s.npy", HOSTILE, "absent.npy", "--report=r.html", status=1)
    Path("read.html").write_text(Path("r.html").read_text("utf-8") + READER, "utf-8")
    flags = ["--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}/browser"]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, *flags, *offline, "--dump-dom", (tmp_path / "read.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    seen = json.loads(unescape(re.search(r"<body>(.*)</body>", page, re.DOTALL)[1]))
    assert (seen["title"], seen["fetched"]) == ("onnx-si report", 0)
    assert seen["names"] == [row["image"] for row in rows]
    assert seen["widths"] == [800] * 5
    pvalues = [
        f"{p:.3g}" for p in sorted(row["pvalue"] for row in rows if row["status"] == "tested")
    ]
    assert seen["rising"] == [*pvalues, "", ""]
    assert seen["falling"] == [*pvalues[::-1], "", ""]


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((1, 2, 3), ["--filter=none", "--threshold=1"]),
        ((1, 40), ["--alternative=equal-tailed"]),
        ((2, 30), ["--randomize=0.25", "--seed=0"]),
        ((3, 6, 8), []),
        ((5, 6, 8), ["--score=channel-sum", "--threshold=3"]),
        ((1, 4, 5, 6), ["--sigma=0.005", "--threshold=0.7"]),
    ],
)
def test_a_picture_of_any_kind_of_image_marks_its_region(shape, options, cli):
    np.save("x.npy", 2 * np.random.default_rng(0).standard_normal(shape))
    (row,) = cli.rows(
        "test", saved(autoencoder((1, *shape)), "m.onnx"), "x.npy", "--plot=p.png", *options
    )
    pixels = np.asarray(Image.open("p.png").convert("RGB"))
    top, bottom = np.array_split(pixels, [len(pixels) * 6 // 10])
    assert row["status"] == "tested"
    assert (top == (0xD5, 0x5E, 0x00)).all(axis=-1).sum() > 50  # The outline or the threshold.
    assert (bottom == (0x00, 0x72, 0xB2)).all(axis=-1).sum() > 50  # The tail's mass.
