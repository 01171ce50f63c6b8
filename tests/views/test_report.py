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
  const drawn = () => [...document.querySelectorAll("#pictures section")];
  const seen = { title: document.title, names: column(0) };
  seen.shown = drawn().map(s => s.firstChild.textContent);
  seen.widths = drawn().map(s => [...s.querySelectorAll("image")].map(i => i.getBBox().width));
  Object.assign(seen, { rising: click(2), falling: click(2) });
  document.getElementById("more").click();
  seen.more = drawn().length;
  seen.fetched = performance.getEntriesByType("resource").length;
  document.body.textContent = JSON.stringify(seen);
});</script>"""


def opened(report, script=READER):
    """What `script` notes in headless Chromium."""
    browser = next(
        filter(None, map(shutil.which, ["google-chrome", "chromium", "chromium-browser"])), None
    )
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    copy = Path("read.html").absolute()
    copy.write_text(Path(report).read_text("utf-8") + script, "utf-8")
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        f"--user-data-dir={copy.parent}/browser",
    ]
    offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = [browser, *flags, *offline, "--dump-dom", copy.as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(unescape(re.search(r"<body>(.*)</body>", page, re.DOTALL)[1]))


def test_the_report_in_headless_chromium(cli, vae, anomalous):
    np.save("s.npy", [np.zeros((16, 16)), *np.random.default_rng(0).normal(0, 1.6, (3, 16, 16))])
    np.save(HOSTILE, anomalous)
    rows = cli.rows("test", vae, "s.npy", HOSTILE, "</script>.npy", "--report=r.html", status=1)
    seen, rows = opened("r.html"), sorted(rows, key=lambda row: row["pvalue"] or 2)
    assert (seen["title"], seen["fetched"]) == ("onnx-si report", 0)
    assert seen["names"] == seen["shown"] == [row["image"] for row in rows]
    assert seen["widths"] == [[220] * 3] * 5 + [[]]
    pvalues = [f"{row['pvalue']:.3g}" for row in rows[:4]]
    assert seen["rising"] == [*pvalues, "", ""]
    assert seen["falling"] == [*pvalues[::-1], "", ""]


def test_a_long_report_draws_the_most_suspicious_images_first_and_more_on_request(cli, vae):
    images = np.random.default_rng(0).standard_normal((260, 16, 16))
    images[[250, 170], 4:8, 4:8] += [[[5]], [[9]]]
    np.save("good.npy", images[:60])
    np.save("s.npy", images[60:])
    cli("fit", vae, "good.npy", "-o", "p")
    cli("test", vae, "s.npy", "--profile=p", "--search=none", "--report=r.html", "--jobs=1")
    seen = opened("r.html")
    assert (len(seen["names"]), len(seen["shown"]), seen["more"]) == (200, 50, 150)
    assert seen["shown"][:2] == ["s.npy[110]", "s.npy[190]"]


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
