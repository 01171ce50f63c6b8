"""Steps that the conformal guarantee rests on, each with data that breaks it without them."""

from dataclasses import dataclass

import numpy as np
import onnxruntime
import pytest

import onnx_si
from onnx_si import SelectiveTest
from onnx_si.conformal.hiding import Hiding
from onnx_si.conformal.normal_set import NormalSet
from onnx_si.conformal.registry import STATISTICS
from onnx_si.conformal.split import Split, training_groups
from onnx_si.conformal.statistic import Measure, Statistic, Wording
from onnx_si.images.groups import Groups
from onnx_si.pipeline.pipeline import Pipeline
from onnx_si.stats.conformal import Ranking
from tests.api.test_conformal import plain
from tests.graphs import Graph, autoencoder, saved

MODEL = autoencoder((1, 1, 12, 16))
MASK = np.arange(192).reshape(12, 16) % 16 < 12


def split_of(images, groups=None):
    pipeline = Pipeline.of(MODEL, {"search": "none"})
    with NormalSet(1) as normal:
        normal.read(pipeline.reader, images, groups is not None, lambda _: None)
        return Split.of(normal, None if groups is None else Groups(groups).of(normal.origins))


def test_no_group_lies_in_both_splits_even_where_training_takes_only_some_of_its_images():
    groups = np.arange(30).repeat(50)
    split = split_of(plain(1500, 0), groups)
    trained = set(groups[split.training])
    assert len(split.training) < 50 * len(trained)
    assert set(split.calibration) == set(np.flatnonzero(~np.isin(groups, list(trained))))


def test_what_the_calibration_images_show_changes_neither_split_nor_the_statistic():
    images = plain(60, 0)
    split = split_of(images)
    other = images.copy()
    other[split.calibration] *= 1e-4  # Among all images, those for training are now outliers.
    assert np.array_equal(split_of(other).training, split.training)
    first, second = (onnx_si.Detector(MODEL, mask=MASK).fit(each) for each in (images, other))
    assert np.array_equal(first(plain(1, 1)[0]).map, second(plain(1, 1)[0]).map)


@pytest.mark.parametrize("masks", [MASK, np.tile(MASK, (60, 1, 1))], ids=["one", "own"])
@pytest.mark.parametrize("scan", ["all", "model"])
def test_nothing_under_a_mask_reaches_a_pvalue(masks, scan):
    normal, new = plain(60, 0), plain(8, 1)
    labelled = normal.copy()
    labelled[split_of(normal).calibration, :, 12:] = 50

    def results(normal, new):
        profile = onnx_si.fit(MODEL, normal, mask=masks, scan=scan, shrinkage=1)
        test = SelectiveTest(MODEL, profile=profile, mask=MASK, search="none", jobs=1)
        return [
            (r.pvalue_conformal, r.pvalue_model, r.anomaly_statistic) for r in test.run_many(new)
        ]

    expected = results(normal, new)
    assert results(normal, np.where(MASK, new, 50)) == results(labelled, new) == expected
    assert len(set(expected)) == 8


def rows(count, seed):
    rng = np.random.default_rng(seed)
    return 20 + rng.standard_normal((count, 1)) + 0.2 * rng.standard_normal((count, 8))


def averaging():
    graph = Graph((1, 8))
    graph.op("MatMul", "x", np.full((8, 8), 1 / 8))
    return graph.model()


@pytest.mark.parametrize("value", [-9999, 2147483647, 9.97e36, 1e300])
@pytest.mark.parametrize("place", [0, *training_groups(90)[:1]])
def test_a_fill_value_is_named_and_neither_raises_false_alarms_nor_hides_faults(
    value, place, tmp_path
):
    normal, faulty = rows(90, 0), rows(50, 2) + 3 * np.eye(8)[5]
    normal[place, 3] = value
    with pytest.warns(onnx_si.OnnxSiWarning, match=rf"fill value: '<array 0>\[{place}\]'"):
        onnx_si.fit(averaging(), normal, layout="channels-last").save(tmp_path / "p")
    for scan in "all", "model":
        detector = onnx_si.Detector(averaging(), profile=tmp_path / "p", scan=scan)
        assert (detector.predict(rows(100, 1)) < 0).sum() <= 15
        assert (detector.predict(faulty) < 0).all()
    assert np.abs(detector.profile_.mean - 20).max() < 1


def test_a_fill_value_under_the_mask_is_not_shown_to_the_model():
    profile = onnx_si.fit(MODEL, np.where(MASK, plain(60, 0), -9999), mask=MASK)
    assert np.abs(profile.scan.hiding.usual).max() < 6


@pytest.mark.parametrize("shots", [[10] * 7, [30, 20, 10, 10], [30, 25, 15]], ids=str)
@pytest.mark.parametrize("shape", [(12, 16), (8,)], ids=["pictures", "rows"])
def test_many_shots_of_few_parts_get_no_bound(shots, shape):
    images = plain(len(shots), 0, shape).repeat(shots, axis=0) + 0.05 * plain(70, 1, shape)
    model = MODEL if len(shape) == 2 else averaging()
    with pytest.warns(onnx_si.OnnxSiWarning, match="no bound"):
        assert onnx_si.fit(model, images).header["false_alarm_bound"] is None
    assert onnx_si.fit(model, plain(70, 1, shape)).header["false_alarm_bound"] is not None


@pytest.mark.parametrize("option", ["mask", "reference"])
def test_resuming_under_a_changed_companion_tests_the_images_again(option, cli):
    np.save("images.npy", plain(3, 0) + 9 * np.pad(np.ones((3, 3)), ((2, 7), (2, 11))))
    words = ["test", saved(MODEL, "m.onnx"), "images.npy", f"--{option}=c.npy", "--threshold=3"]
    np.save("c.npy", np.ones((12, 16)))
    before = cli.rows(*words, "--csv=t.csv")
    np.save("c.npy", 1.0 * MASK + (option == "reference"))
    resumed, fresh = cli.rows(*words, "--csv=t.csv", "--resume"), cli.rows(*words)
    assert [row["region_size"] for row in before] == [row["region_size"] for row in fresh]
    statistics = [[row["statistic"] for row in each] for each in (before, resumed, fresh)]
    assert statistics[0] != statistics[1] == statistics[2]


@dataclass(frozen=True)
class Brightest(Statistic):
    """All that a new statistic takes, but for its line in the registry."""

    values: np.ndarray
    hiding: Hiding
    wording = Wording("brightness", "brightest pixel", "brightest pixel", "")

    @classmethod
    def fit(cls, normal):
        values = {index: normal.scored(index).shown.max() for index in normal.split.kept}
        return cls(np.array([*values.values()]), normal.hiding), values

    @classmethod
    def stored(cls, archive):
        return cls(archive.arrays["brightest"], archive.statistics["scan"].hiding)

    def arrays(self):
        return {"brightest": self.values}

    def ranking(self, options):
        return Ranking(self.values, np.arange(len(self.values)), tie=1e-9)

    def measure(self, image, options):
        return Measure.of_map(image.shown, self.ranking(options), "brightest")


def test_a_new_statistic_is_fitted_stored_ranked_and_exported_by_one_line(cli, monkeypatch):
    monkeypatch.setitem(STATISTICS, "bright", Brightest)
    np.save("normal.npy", normal := plain(40, 0))
    np.save("new.npy", new := plain(6, 1))
    cli("fit", saved(MODEL, "m.onnx"), "normal.npy", "--scan=bright", "--search=none", "-o", "p")
    cli("export", "m.onnx", "--profile=p", "-o", "d.onnx")
    expected = (1 + (normal.max((1, 2)) >= new.max((1, 2))[:, None]).sum(axis=1)) / 41
    found = [
        row["pvalue_conformal"] for row in cli.rows("test", "m.onnx", "new.npy", "--profile=p")
    ]
    exported = onnxruntime.InferenceSession("d.onnx").run(["pvalue"], {"image": new})[0]
    assert found == exported.tolist() == pytest.approx(expected)
