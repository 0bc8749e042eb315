"""Several attributes at once, groups that are partly missing, and the two baselines that only pick images."""

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn.metrics import MetricFrame
from PIL import Image
from sklearn.metrics import recall_score

import cobra
from cobra.data.benchmarks.variations import fewer_groups
from cobra.experiments import Run, run_all
from cobra.settings.profiles import BACKBONES

pytestmark = pytest.mark.filterwarnings("ignore:.*'NA'.* count as names")  # one colour is called NA on purpose


def spelled(data, attribute=None):
    return [(data.attributes[attribute] if attribute else data.group_names)[group] for group in data.groups]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    columns = {"label": [0, 1], "colour": ["red", "NA"], "camera": [2, 10, 7]}
    return pd.DataFrame({name: rng.choice(values, 120) for name, values in columns.items()})


@pytest.fixture(scope="module")
def pixels(table):
    images = np.random.default_rng(0).integers(0, 60, (len(table), 8, 8, 3), dtype=np.uint8)
    images[table.colour == "red", ..., 0] += 150
    images[..., 2] += 15 * table.camera.to_numpy(np.uint8)[:, None, None]
    return images


@pytest.fixture
def csv_of(tmp_path, pixels):
    def write(frame):
        for index, image in enumerate(pixels):
            Image.fromarray(image).save(tmp_path / f"{index}.png")
        frame.assign(path=[f"{index}.png" for index in frame.index]).to_csv(tmp_path / "all.csv", index=False)
        return tmp_path / "all.csv"

    return write


def test_every_source_gives_the_same_intersections(table, pixels, csv_of):
    both = table[["colour", "camera"]]
    data = cobra.GroupedImages(pixels, table.label, both)
    assert spelled(data) == [f"{colour} & {camera}" for colour, camera in both.to_numpy()]
    others = [
        cobra.GroupedImages(pixels, table.label, both.to_dict("list")),
        cobra.GroupedImages.from_csv(csv_of(table), group=["colour", "camera"], size=8),
        cobra.GroupedImages.from_dataset(list(zip(pixels, table.label)), both.to_dict("list")),
    ]
    assert all((other.fingerprint(), other.attributes) == (data.fingerprint(), data.attributes) for other in others)
    assert spelled(data.subset(slice(3, 9)), "colour") == table.colour[3:9].tolist()
    assert not fewer_groups(data, 2).attributes


def test_each_attribute_agrees_with_fairlearn(table):
    predictions = np.random.default_rng(1).integers(0, 2, len(table))
    report = cobra.fairness(table.label, predictions, table[["colour", "camera"]])
    for columns, own in [(["colour", "camera"], report), *(([k], v) for k, v in report.by_attribute.items())]:
        recalls = {str(y): lambda true, said, y=y: recall_score(true, said, pos_label=y) for y in (0, 1)}
        frame = MetricFrame(metrics=recalls, y_true=table.label, y_pred=predictions, sensitive_features=table[columns])
        assert own.eod == pytest.approx(100 * frame.difference().max())
    assert list(report.by_attribute) == ["colour", "camera"] and "by camera" in repr(report)


def test_evaluation_reports_each_attribute(table, pixels):
    data = cobra.GroupedImages(pixels, table.label, table[["colour", "camera"]])
    small = cobra.distill(data, ipc=2, profile="smoke")
    alone = cobra.evaluate(small, cobra.GroupedImages(pixels, table.label, table.camera))
    pd.testing.assert_frame_equal(cobra.evaluate(small, data).by_attribute["camera"].recall, alone.recall)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ({}, "one or more attributes"),
        ({"a": [1] * 120, "b": [1] * 7}, "one length"),
        ({"a": [1] * 7, "b": [1] * 7}, "120 images but 7 groups"),
        ({"a": [1] * 120, "b": [None] + [1] * 119}, r"groups\['b'\] has 1 missing"),
        (pd.DataFrame([[1, 2]] * 120, columns=["a", "a"]), "all differ"),
    ],
)
def test_bad_attributes_are_named(groups, message, table, pixels):
    with pytest.raises(ValueError, match=message):
        cobra.GroupedImages(pixels, table.label, groups)


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "", " "])
@pytest.mark.parametrize("names", [None, ["red", "unused", "NA"]])
def test_missing_groups_are_inferred_only_on_request(gap, names, table, pixels):
    holed = [colour if index % 3 == 2 else gap for index, colour in enumerate(table.colour)]
    with pytest.raises(ValueError, match="80 missing.*infer_groups=True"):
        cobra.GroupedImages(pixels, table.label, holed, group_names=names)
    data = cobra.GroupedImages(pixels, table.label, holed, group_names=names, infer_groups=True)
    assert spelled(data) == table.colour.tolist() and "inferred for 80 images" in repr(data)
    assert data.subset([2, 0]).inferred.tolist() == [False, True] and data.replace(name="x").inferred.sum() == 80


@pytest.mark.parametrize("infer", [False, True])
@pytest.mark.parametrize("holed", ["labels", "class_names", "group_names"])
def test_inference_is_not_suggested_for_gaps_that_it_cannot_fill(holed, infer, pixels):
    arguments = {"labels": ["a", "b"], "groups": ["a", "b"], holed: ["a", ""]}
    with pytest.raises(ValueError, match=r"1 missing.*position 1\.(?!.*infer)"):
        cobra.GroupedImages(pixels[:2], **arguments, infer_groups=infer)


def test_inference_is_suggested_for_a_gap_in_one_attribute(pixels):
    with pytest.raises(ValueError, match=r"groups\['site'\] has 1 missing.*infer_groups=True"):
        cobra.GroupedImages(pixels[:2], [0, 1], {"colour": ["a", "b"], "site": ["a", ""]})


def test_known_groups_are_never_changed(table, pixels):
    noise = np.random.default_rng(0).choice(["a", "b", None], len(table))
    data = cobra.GroupedImages(pixels, table.label, noise, infer_groups=True)
    assert all(given in (None, kept) for given, kept in zip(noise, spelled(data)))
    with pytest.raises(ValueError, match="Every value of 'group' is missing.*groups=None"):
        cobra.GroupedImages(pixels, table.label, [None] * len(table), infer_groups=True)


def test_a_csv_may_leave_groups_empty_but_not_labels(table, csv_of):
    path = csv_of(table.assign(camera=table.camera.mask(table.index % 4 == 0)))  # pandas now writes 2.0 for 2
    with pytest.raises(ValueError, match="row 2: 'camera' is empty.*infer_groups=True"):
        cobra.GroupedImages.from_csv(path, group="camera")
    with pytest.warns(UserWarning, match=r"\['NA'\] count as names"):
        data = cobra.GroupedImages.from_csv(path, group=["colour", "camera"], size=8, infer_groups=True)
    assert spelled(data, "camera") == table.camera.astype(str).tolist() and data.inferred.sum() == 30
    with pytest.raises(ValueError, match=r"row 2: 'camera' is empty.*drop_missing=True to leave those rows out\.$"):
        cobra.GroupedImages.from_csv(path, label="camera", group="colour", infer_groups=True)


def test_results_say_what_was_inferred(table, pixels, tmp_path):
    data = cobra.GroupedImages(pixels, table.label, table.colour.mask(table.index < 50), infer_groups=True)
    cobra.distill(data, ipc=2, profile="smoke").save(tmp_path / "set")
    small = cobra.Distilled.load(tmp_path / "set")
    assert small.inferred_groups == 50 and "inferred for 50" in repr(small)
    report, known = cobra.evaluate(small, data), cobra.evaluate(small, data.subset(slice(50, None)))
    assert report.ungrouped == 50 and report.recall.equals(known.recall)
    assert report.accuracy == cobra.evaluate(small, cobra.GroupedImages(pixels, table.label, table.colour)).accuracy
    with pytest.warns(UserWarning, match="fairness is unknown"):
        cobra.evaluate(small, data.subset(slice(50)))


@pytest.mark.parametrize("backbone", [name for name in BACKBONES if name != "idc"])
@pytest.mark.parametrize("profile", ["paper", "fast"])
def test_baselines_are_real_images(backbone, profile, digits):
    train, colours = digits[0], {}
    for objective in ("random", "balanced"):
        small = cobra.distill(train, ipc=5, backbone=backbone, objective=objective, profile=profile)
        gaps, rows = torch.cdist(small.images.flatten(1), small.normalize(train.images).flatten(1), p=1).min(1)
        assert gaps.max() == 0 and train.labels[rows].equal(small.labels) and len(rows.unique()) == 50
        colours[objective] = [len(own.unique()) for own in train.groups[rows].split(5)]
    assert colours["balanced"] == [5] * 10 and np.mean(colours["random"]) < 2.5


def test_the_random_baseline_never_sees_groups(digits):
    sets = [cobra.distill(data, objective="random") for data in (digits[0], fewer_groups(digits[0], 1))]
    assert sets[0].images.equal(sets[1].images)
    for settings in ({"objective": "balanced", "iterations": 3}, {"init": sets[0]}):
        with pytest.raises(ValueError, match="only picks real images"):
            cobra.distill(digits[0], **settings)
    assert cobra.distill(digits[0], init=sets[0], objective="cobra", profile="smoke").recipe.iterations


def test_the_runner_offers_the_baselines(tmp_path):
    runs = [Run("cmnist-fg", objective=name, profile="smoke") for name in ("random", "balanced")]
    assert run_all(runs, tmp_path).status.tolist() == ["done", "done"]
