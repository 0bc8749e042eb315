"""Data with no group labels, a few, or wrong ones."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from fake_gpu import fake_gpu, needs_cuda_build
from PIL import Image
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from torch import nn

import cobra
from cobra import GroupedImages, GroupedVectors, estimate_groups
from cobra.__main__ import main
from cobra.data.benchmarks.variations import noisy_groups
from cobra.experiments import Run
from cobra.runs.splits import data_of

pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")
SMOKE = {"ipc": 2, "profile": "smoke"}


def rows(count=600, skew=0.9, seed=0, gap=8):
    """The first column shows the class faintly, and the second shows the group."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(2, size=count)
    groups = np.where(rng.random(count) < skew, labels, 1 - labels)
    x = rng.normal(size=(count, 4))
    x[:, 0] += 2 * labels
    x[:, 1] += gap * groups
    return x, labels, groups


def tinted(count=200, skew=0.9):
    """Noise that is red or blue, by its group."""
    _, labels, groups = rows(count, skew)
    images = np.random.default_rng(1).integers(60, size=(count, 3, 8, 8))
    images[np.arange(count), 2 * groups] += 190
    return images.astype(np.uint8), labels, groups


def names_of(data):
    return [data.group_names[group] for group in data.groups.tolist()]


def hidden(groups, every=10):
    return [group if index % every == 0 else None for index, group in enumerate(groups.tolist())]


# Readers


def test_every_reader_takes_data_without_groups(tmp_path):
    images, labels, _ = tinted(12)
    frame = pd.DataFrame({"path": [f"{label}/{index:02}.png" for index, label in enumerate(labels)], "label": labels})
    for image, path in zip(images, frame.path):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        Image.fromarray(image.transpose(1, 2, 0)).save(tmp_path / path)
    frame.to_csv(tmp_path / "list.csv", index=False)
    table = pd.DataFrame({"age": np.arange(12) % 5, "label": labels})
    table.to_csv(tmp_path / "table.csv", index=False)
    read = [
        GroupedImages(images, labels),
        GroupedImages.from_folder(tmp_path),
        GroupedImages.from_frame(frame, group=None, root=tmp_path),
        GroupedImages.from_csv(tmp_path / "list.csv", group=None),
        GroupedImages.read_splits(frame.assign(split="a"), group=None, root=tmp_path)["a"],
        GroupedImages.from_dataset(list(zip(images, labels))),
        GroupedImages.from_dataset([{"image": image, "label": label} for image, label in zip(images, labels)]),
        GroupedImages.from_dataset(GroupedImages(images, labels), size=4),
        GroupedImages(images, labels, labels).replace(groups=None),
        GroupedVectors(np.ones((12, 2)), labels),
        GroupedVectors.from_frame(table, group=None),
        GroupedVectors.from_csv(tmp_path / "table.csv", group=None, missing={"age": [4]}),
    ]
    for data in read:
        assert data.counts().sum(axis=1).tolist() == np.bincount(labels).tolist()
        assert "no groups" in repr(data)
        assert not any(part.has_groups or part.inferred.any() for part in (data, *data.split(0.5)))
    for reader, name in [(GroupedImages, "list.csv"), (GroupedVectors, "table.csv")]:
        with pytest.raises(ValueError, match="no column 'group'.*group=None"):
            reader.from_csv(tmp_path / name)


def test_a_folder_with_groups_for_some_images_is_read_only_as_the_user_says(tmp_path):
    for path, colour in {"cat/red/1": "red", "cat/blue/2": "blue", "cat/3": "blue", "dog/4": "red"}.items():
        (tmp_path / path).parent.mkdir(exist_ok=True, parents=True)
        Image.new("RGB", (8, 8), colour).save(tmp_path / f"{path}.png")
    with pytest.raises(ValueError, match=r"3\.png is not in a group's folder.*infer_groups=True.*group=None"):
        GroupedImages.from_folder(tmp_path)
    assert names_of(GroupedImages.from_folder(tmp_path, infer_groups=True)) == ["blue", "blue", "red", "red"]
    assert not GroupedImages.from_folder(tmp_path, group=None).has_groups


def test_labelled_images_teach_the_unlabelled_ones_that_they_are_joined_to():
    images, labels, groups = tinted()
    labelled = GroupedImages(images[:30], labels[:30], groups[:30])
    unlabelled = GroupedImages(images[30:], labels[30:])
    assert (labelled + unlabelled).groups.tolist() == groups.tolist()
    assert (unlabelled + labelled).inferred.tolist() == [True] * 170 + [False] * 30


# No labels


@pytest.mark.parametrize("name", ["cmnist-fg", "cmnist-bg"])
def test_the_colours_are_found_without_labels(name):
    train = cobra.load(name)[0].subset(slice(12_000))
    blind = train.replace(groups=None)
    found = estimate_groups(blind)
    assert adjusted_rand_score(train.groups, found.groups) > 0.99
    assert found.inferred.all() and not blind.has_groups and found.images is blind.images
    assert [text.get_text() for text in found.show(by="group").axes[0].get_yticklabels()] == found.group_names


def test_clusters_of_rows_raise_the_worst_cell_of_a_distilled_set(capsys):
    x, labels, _ = rows()
    test = GroupedVectors(*rows(2000, skew=0.5, seed=1))
    fair = cobra.evaluate(cobra.distill(GroupedVectors(x, labels), iterations=40), test)
    assert "Estimated 2 groups" in capsys.readouterr().out
    plain = cobra.evaluate(cobra.distill(GroupedVectors(x, labels), objective="vanilla", iterations=40), test)
    assert capsys.readouterr().out == ""
    assert fair.worst_group_accuracy > plain.worst_group_accuracy + 20
    assert fair.caveats == []


def blobs(classes, distance, mislabelled=0):
    rng = np.random.default_rng(0)
    labels = rng.integers(classes, size=1500)
    x = rng.normal(size=(1500, 16)) + distance * np.eye(16)[labels]
    labels[:mislabelled] = rng.integers(classes, size=mislabelled)
    return x, labels


UNBIASED = {
    "overlapping classes": lambda: blobs(3, 1.5),
    "distinct classes": lambda: blobs(2, 2),
    "mislabelled rows": lambda: blobs(3, 6, mislabelled=100),
    "even groups": lambda: rows(1500, skew=0.5)[:2],
    "digits": lambda: load_digits(return_X_y=True),
    "tumours": lambda: load_breast_cancer(return_X_y=True),
}


@pytest.mark.parametrize("name", UNBIASED)
def test_on_rows_with_no_bias_it_costs_under_a_point(name):
    x, labels = UNBIASED[name]()
    x = (x - x.mean(0)) / x.std(0).clip(1e-3)
    cut = 2 * len(x) // 3
    cells = pd.DataFrame({"label": labels[:cut]})
    accuracy = []
    for groups in (0, estimate_groups(GroupedVectors(x[:cut], labels[:cut])).groups.numpy()):
        cells["group"] = groups
        weights = 1 / cells.groupby(["label", "group"]).label.transform("size")
        weights /= cells.groupby("label").group.transform("nunique")
        model = LogisticRegression().fit(x[:cut], labels[:cut], sample_weight=weights / weights.mean())
        accuracy.append(100 * model.score(x[cut:], labels[cut:]))
    assert accuracy[1] > accuracy[0] - 1


@pytest.mark.filterwarnings("ignore:Each class has only one group")
def test_images_with_no_bias_are_distilled_as_if_they_had_one_group():
    even = cobra.load("cmnist-fg")[1].subset(slice(None, None, 4))  # every class has every colour
    for images in (even.images, even.images.amax(1)):
        small = cobra.distill(GroupedImages(images, even.labels), **SMOKE)
        plain = cobra.distill(GroupedImages(images, even.labels, [0] * len(even)), **SMOKE)
        assert small.images.equal(plain.images)


@pytest.mark.parametrize("skew", [0.5, 0.9])
@pytest.mark.parametrize("kind", ["images", "rows"])
def test_two_odd_items_get_no_cell_of_their_own(kind, skew):
    items, labels, _ = tinted(600, skew) if kind == "images" else rows(600, skew)
    items[np.flatnonzero(labels == 0)[:2]] = 255 if kind == "images" else -12
    found = estimate_groups((GroupedImages if kind == "images" else GroupedVectors)(items, labels))
    counts = found.counts().to_numpy()
    assert counts[counts > 0].min() >= 5
    assert (len(found.group_names) > 1) == (skew == 0.9)


@pytest.mark.parametrize("count", [1, 2, 7, 40])
@pytest.mark.filterwarnings("error")
def test_tiny_and_constant_data_stay_one_group(count):
    for labels in (np.zeros(count, int), np.arange(count) % 2, np.arange(count)):
        for data in (GroupedImages(np.zeros((count, 4, 4)), labels), GroupedVectors(np.ones((count, 200)), labels)):
            assert estimate_groups(data).estimate.clusters == 1


# A few labels


def test_a_few_labels_fill_the_rest_and_the_reported_accuracy_holds_on_the_rest():
    x, labels, groups = rows(4000, skew=0.6, gap=2)
    found = estimate_groups(GroupedVectors(x, labels, hidden(groups, 4), infer_groups=True))
    is_right = found.groups.numpy() == groups
    assert is_right[::4].all() and found.inferred.tolist() == [index % 4 > 0 for index in range(4000)]
    assert found.estimate.filled == 3000 and found.estimate.corrected == 0
    assert found.estimate.accuracy["group"] == pytest.approx(100 * is_right[found.inferred].mean(), abs=3)
    assert found.estimate.class_accuracy["group"] == pytest.approx(60, abs=4)
    assert is_right[found.inferred].mean() > 0.82  # the best possible is about 0.85


def test_a_table_fills_one_attribute_and_keeps_the_other():
    x, labels, groups = rows()
    sexes = np.random.default_rng(2).choice(["f", "m"], 600)
    frame = pd.DataFrame({"town": np.array(["x", "y"])[groups], "pay": x[:, 0], "sex": sexes, "label": labels})
    data = GroupedVectors.from_frame(frame.assign(site=hidden(groups)), group=["sex", "site"], infer_groups=True)
    found = estimate_groups(data.subset(slice(300)))
    assert names_of(found) == [f"{sex} & {group}" for sex, group in zip(sexes, groups)][:300]
    assert list(found.estimate.accuracy) == ["site"]


class Stripes(nn.Module):
    def forward(self, images):
        stripes = (images[..., ::2] - images[..., 1::2]).mean((1, 2, 3))
        return torch.stack([stripes, 0.2 + 0 * stripes], 1)


def test_an_encoder_fills_what_the_pixels_cannot_show():
    _, labels, groups = rows(100, skew=0.5)
    images = torch.zeros(100, 3, 32, 32)
    for image, group in zip(images, groups):
        image[..., group::2] = 1  # a thumbnail of either is plain grey
    data = GroupedImages(images, labels, hidden(groups, 5), infer_groups=True)
    assert (data.groups.numpy() == groups).mean() < 0.8
    assert estimate_groups(data, Stripes()).groups.tolist() == groups.tolist()
    true_counts = GroupedImages(images, labels, groups).counts().to_dict("list")
    assert cobra.distill(data, encoder=Stripes(), **SMOKE).group_counts == true_counts
    own = estimate_groups(data)  # what the user has estimated is left alone
    assert cobra.distill(own, encoder=Stripes(), **SMOKE).group_counts == own.counts().to_dict("list")


@needs_cuda_build
@pytest.mark.filterwarnings("ignore:Each class has only one group")
@pytest.mark.parametrize("encoder", [None, Stripes()])
def test_a_gpu_gets_the_groups_that_a_cpu_gets(encoder):
    images, labels, groups = tinted()
    for data in (GroupedImages(images, labels), GroupedImages(images, labels, hidden(groups), infer_groups=True)):
        expected = estimate_groups(data, encoder, device="cpu").counts().to_dict("list")
        with fake_gpu("cuda"):
            small = cobra.distill(data, encoder=encoder, device="cuda", precision="fp32", **SMOKE)
        assert small.group_counts == expected


# Wrong labels


@pytest.mark.parametrize("fraction, count", [(0, 3000), (0.1, 3000), (0.5, 3000), (0.5, 20_000)])  # the last is sampled
def test_wrong_labels_are_replaced_only_on_request(fraction, count, capsys):
    train = cobra.load("cmnist-bg")[0].subset(slice(count))
    noisy = noisy_groups(train, fraction)
    assert estimate_groups(noisy).groups.equal(noisy.groups)
    found = estimate_groups(noisy, correct=True)
    assert (found.groups == train.groups).double().mean() > 0.995
    assert found.inferred.equal(found.groups != noisy.groups)
    assert f"replaced {found.inferred.sum():,}," in capsys.readouterr().out


@pytest.mark.parametrize("gap", [0, 1, 2])
@pytest.mark.parametrize("skew", [0.5, 0.9])
def test_right_labels_survive_a_weak_classifier(gap, skew):
    x, labels, groups = rows(2000, skew, gap=gap)
    found = estimate_groups(GroupedVectors(x, labels, groups), correct=True)
    assert found.inferred.double().mean() < 0.01


def test_random_labels_are_kept_and_split_by_clusters():
    images, labels, groups = tinted(400)
    stated = np.random.default_rng(3).choice(["a", "b"], 400)
    found = estimate_groups(GroupedImages(images, labels, stated), correct=True)
    for data in (found, estimate_groups(found, correct=True)):
        assert np.array(data.attributes["group"])[data.groups].tolist() == stated.tolist()
        assert adjusted_rand_score(np.array(data.attributes["estimated cluster"])[data.groups], groups) == 1


# distill, compare and reports


def test_distill_estimates_as_estimate_groups_does_and_resumes(tmp_path):
    data = GroupedImages(*tinted()[:2])
    expected = cobra.distill(estimate_groups(data, seed=3), seed=3, **SMOKE)
    for _ in range(2):
        small = cobra.distill(data, seed=3, checkpoint=tmp_path / "run", **SMOKE)
        assert small.images.equal(expected.images) and small.inferred_groups == 200


@pytest.mark.parametrize("objective", ["cobra", "fairdd", "balanced"])
def test_a_fair_objective_says_when_it_has_nothing_to_balance(objective):
    images, labels, _ = tinted(20, skew=0.5)
    for groups in (None, [0] * 20, labels):
        with pytest.warns(UserWarning, match=f"only one group, so the objective {objective} has nothing to balance"):
            cobra.distill(GroupedImages(images, labels, groups), objective=objective, **SMOKE)


def test_no_audit_rests_on_estimated_groups():
    images, labels, groups = tinted()
    blind = GroupedImages(images, labels)
    found = estimate_groups(blind)
    small = cobra.distill(found, **SMOKE)
    audited = cobra.evaluate(small, GroupedImages(images, labels, groups))
    assert audited.mismatches == () and not math.isnan(audited.eod)
    reports = [cobra.evaluate(small, test) for test in (blind, found, found.replace(groups=found.groups))]
    for report in [*reports, cobra.fairness(labels, audited.predictions)]:
        assert report.accuracy == audited.accuracy
        assert np.isnan([report.eod, report.worst_group_accuracy, report.demographic_parity]).all()
        assert "fairness is unknown" in repr(report) and "fairness is unknown" in report._repr_html_()
        assert report.interval("accuracy") == audited.interval("accuracy")


def test_compare_estimates_once_and_says_when_fairness_is_unknown(tmp_path, capsys):
    data = GroupedImages(*tinted()[:2])
    study = cobra.compare(data, data, ["vanilla", "cobra"], runs=2, store=tmp_path, device="cpu", **SMOKE)
    assert capsys.readouterr().out.count("Estimated 2 groups") == 1
    assert (study.runs.status == "done").all() and study.runs.eod.isna().all()
    assert "fairness is unknown" in repr(study).lower()
    assert study.distilled("cobra").inferred_groups == 200
    assert study.save(tmp_path / "out")


def test_the_variants_hide_or_spoil_the_labels_of_the_paper_s_tables():
    truth, _ = data_of(Run("cmnist-bg", profile="smoke"))
    variants = ("labelled=0", "labelled=0.25", "corrected=0.2")
    none, few, corrected = (data_of(Run("cmnist-bg", profile="smoke", variant=variant))[0] for variant in variants)
    assert not none.has_groups and none.images.equal(truth.images)
    assert few.inferred.double().mean() == pytest.approx(0.75, abs=0.01)
    assert corrected.inferred.double().mean() == pytest.approx(0.2, abs=0.02)
    assert (corrected.groups == truth.groups).double().mean() > 0.98


@pytest.mark.parametrize("arguments", [{"train": [1]}, {"correct": "yes"}, {"seed": -1}, {"encoder": Stripes()}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        estimate_groups(**{"train": GroupedVectors(*rows(20))} | arguments)


def test_the_command_line_takes_a_table_without_groups(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, labels, _ = rows()
    pd.DataFrame(x.round(2), columns=list("abcd")).assign(label=labels).to_csv("table.csv", index=False)
    command = ["compare", "table.csv", "--table", "--profile", "smoke", "--objectives", "cobra", "--runs", "1"]
    assert main(command) != 0
    assert "--no-groups" in capsys.readouterr().err
    assert main([*command, "--no-groups", "--device", "cpu"]) == 0
    assert "fairness is unknown" in capsys.readouterr().out
