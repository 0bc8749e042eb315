"""Distilled sets on disk."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torchvision.datasets import ImageFolder
from torchvision.transforms.functional import to_tensor

import cobra

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "version1.safetensors"
AWKWARD = ["../up", "/abs", "Cat", "cat", "a/b", "a_b", "..", "CON", "$x^$", "ß" * 300, "<b>\n", "=1+1"]


@pytest.fixture(scope="module")
def small(uneven):
    return cobra.distill(uneven, 2, "mtt", profile="smoke", factor=2, seed=3)


@pytest.fixture(scope="module")
def awkward():
    images = torch.rand(12, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    return cobra.distill(cobra.GroupedImages(images, AWKWARD, [0] * 12, class_names=AWKWARD), 1, iterations=0)


def test_a_saved_set_comes_back_whole(small, awkward, uneven, tmp_path):
    for original in (awkward, small):
        original.save(tmp_path / "new" / "set.safetensors")
        loaded = cobra.Distilled.load(tmp_path / "new" / "set.safetensors")
        for name, value in vars(original).items():
            assert (
                torch.equal(getattr(loaded, name), value) if torch.is_tensor(value) else getattr(loaded, name) == value
            )
    assert cobra.evaluate(loaded, uneven).recall.equals(cobra.evaluate(small, uneven).recall)
    assert os.listdir(tmp_path / "new") == ["set.safetensors"]


def test_a_version_1_file_opens():
    loaded = cobra.Distilled.load(VERSION_1)
    assert torch.equal(loaded.images, torch.arange(256.0).view(4, 1, 8, 8) / 128 - 1)
    assert (loaded.labels.tolist(), loaded.class_names) == ([0, 0, 1, 1], ["cat", "größe"])
    assert (loaded.mean, loaded.std, loaded.seed, loaded.step_size, len(loaded)) == ((0.5,), (0.25,), 7, 0.02, 16)
    with safe_open(VERSION_1, "pt") as file:
        stored = json.loads(file.metadata()["cobra"])["recipe"]
    assert stored.items() <= json.loads(json.dumps(vars(loaded.recipe))).items()


def test_a_failed_save_keeps_the_old_file(small, awkward, tmp_path, monkeypatch):
    small.save(path := tmp_path / "set.safetensors")

    def disk_full(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        awkward.save(path)
    assert torch.equal(cobra.Distilled.load(path).images, small.images) and os.listdir(tmp_path) == [path.name]


def test_every_truncation_and_any_flipped_tensor_byte_is_refused(tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "set.safetensors"
    cut = [whole[:length] for length in range(0, len(whole), 37)]
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(len(whole) - 1056, len(whole), 13)]
    for content in cut + flipped:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="Cannot load .*set.safetensors"):
            cobra.Distilled.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "Upgrade"),
        ({"recipe": {"from_the_future": 1}}, "newer cobra"),
        ({"class_names": ["cat"]}, "images must be"),
        ({"class_names": "ab"}, "class_names"),
        ({"std": [0]}, "std"),
        ({"mean": None}, "mean"),
        (None, "not a distilled set"),
    ],
)
def test_a_foreign_or_newer_file_is_named(tmp_path, change, message):
    with safe_open(VERSION_1, "pt") as file:
        header = change and {"cobra": json.dumps(json.loads(file.metadata()["cobra"]) | change)}
    save_file(load_file(VERSION_1), path := tmp_path / "other.safetensors", header)
    with pytest.raises(ValueError, match=message):
        cobra.Distilled.load(path)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nothing.safetensors"):
        cobra.Distilled.load(tmp_path / "nothing.safetensors")


def test_pngs_are_read_by_imagefolder(small, tmp_path):
    small.save_images(tmp_path)
    images, labels = zip(*ImageFolder(tmp_path, to_tensor))
    decoded, expected = small.decoded()
    pixels = decoded * torch.tensor(small.std)[:, None, None] + torch.tensor(small.mean)[:, None, None]
    assert list(labels) == expected.tolist() and (torch.stack(images) - pixels.clamp(0, 1)).abs().max() < 0.51 / 255
    with pytest.raises(ValueError, match="new or empty"):
        small.save_images(tmp_path)


def test_no_class_name_escapes_or_collides(awkward, tmp_path):
    folders = awkward.save_images(root := tmp_path / "a" / "pngs")
    assert all(png.parent.parent == root for png in tmp_path.rglob("*.png"))
    assert len({folder.name.casefold() for folder in folders.values()}) == 12
    names = json.loads((root / "classes.json").read_text())
    assert [names[folder] for folder in ImageFolder(root).classes] == AWKWARD
    assert "<b>" not in awkward._repr_html_()


def authors_file(folder, name, data):
    torch.save({"data": data, "accs_all_exps": {"ConvNet": [np.float64(50)]}}, folder / name)
    return folder / name


def test_the_authors_files_load_and_can_be_scored(digits, tmp_path):
    ours = cobra.distill(digits[0], 2, iterations=0)
    pair = [ours.images, ours.labels]
    loaded = cobra.Distilled.load(
        authors_file(tmp_path, "res_DM_Colored_MNIST_foreground_ConvNet_2ipc_cobra.pt", [pair])
    )
    assert (loaded.recipe.profile, loaded.recipe.distance, loaded.seed) == ("paper", "l1", None)
    assert repr(cobra.evaluate(loaded, digits[1], profile="smoke")) == repr(
        cobra.evaluate(ours, digits[1], profile="smoke")
    )

    assert len(cobra.Distilled.load(authors_file(tmp_path, "res_IDC_CIFAR10_S_90_ConvNet_2ipc_fairdd.pt", pair))) == 80
    several = authors_file(tmp_path, "res_DC_CIFAR10_S_90_ConvNet_2ipc_vanilla.pt", [pair, [-ours.images, ours.labels]])
    assert torch.equal(cobra.Distilled.load(several, run=1).images, -ours.images)
    with pytest.raises(ValueError, match="run=0 to run=1"):
        cobra.Distilled.load(several)
    with pytest.raises(ValueError, match="original name"):
        cobra.Distilled.load(authors_file(tmp_path, "renamed.pt", [pair]))


def test_a_pickle_runs_no_code(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(ValueError, match="holds more than"):
        cobra.Distilled.load(authors_file(tmp_path, "res_DM_BFFHQ_ConvNet_1ipc_cobra.pt", Payload()))
    assert not (tmp_path / "ran").exists()


def test_a_set_records_its_training_groups(uneven, tmp_path):
    cobra.distill(uneven, 1, objective="vanilla", iterations=0).save(tmp_path / "set")
    small = cobra.Distilled.load(tmp_path / "set")
    assert small.group_counts == {"x": [12, 2, 4], "y": [3, 0, 7], "z": [1, 9, 0]}
    assert cobra.Distilled.load(Path(__file__).parents[1] / "fixtures/version1.safetensors").group_counts is None
    small.group_counts = {"x": [12, 2]}
    with pytest.raises(ValueError, match="3 counts"):
        small.save(tmp_path / "set")
