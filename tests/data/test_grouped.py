"""GroupedImages from arrays and Datasets: names, splits, limits and pictures."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch.utils.data import ConcatDataset, DataLoader, IterableDataset, Subset, TensorDataset

from cobra.data.grouped import GroupedImages
from cobra.data.labels import encode
from cobra.data.pictures import grid

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 3, 8, 10), dtype=np.uint8)
LABELS, GROUPS = ["b", "a", "b", "a", "c", "c"], [7, -1, 7, 100, 20, 7]


def numbered(labels, groups):
    """Each image holds its own position."""
    return GroupedImages(np.arange(len(labels)).reshape(-1, 1, 1), labels, groups)


@pytest.mark.parametrize(
    "images",
    [
        PIXELS,
        PIXELS.astype(np.int64),
        PIXELS.astype(">u2"),
        PIXELS / 255,
        (PIXELS / 255).astype(np.float16),
        PIXELS.transpose(0, 2, 3, 1),
        PIXELS[..., ::-1].copy()[..., ::-1],
        torch.tensor(PIXELS).contiguous(memory_format=torch.channels_last),
        (torch.tensor(PIXELS) / 255).requires_grad_(),
        list(PIXELS),
        PIXELS.tolist(),
        pd.Series(list(PIXELS), index=range(10, 16)),
        [Image.fromarray(image) for image in PIXELS.transpose(0, 2, 3, 1)],
    ],
)
def test_every_layout_gives_the_same_images(images):
    data = GroupedImages(images, LABELS, GROUPS)
    assert data.images.dtype == torch.uint8 and data.images.is_contiguous()
    np.testing.assert_array_equal(data.images, PIXELS)
    np.testing.assert_allclose(data.mean, (PIXELS / 255).mean((0, 2, 3)))
    np.testing.assert_allclose(data.std, (PIXELS / 255).std((0, 2, 3)))


@pytest.mark.parametrize("images", [PIXELS[:, 0], PIXELS[:, :1], PIXELS[:, 0, :, :, None]])
def test_grey_stays_one_channel(images):
    np.testing.assert_array_equal(GroupedImages(images, LABELS, GROUPS).images, PIXELS[:, :1])


def test_a_constant_channel_can_be_divided_by():
    assert GroupedImages(np.full((6, 4, 4), 77), LABELS, GROUPS).std == (1.0,)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"images": PIXELS.astype(float)}, "divide floats"),
        ({"images": PIXELS / 127.5 - 1}, "normalisation"),
        ({"images": np.where(PIXELS == 9, np.nan, 0.5)}, "nan"),
        ({"images": PIXELS.astype(int) * 2}, "0 to 255"),
        ({"images": np.zeros((6, 8, 8, 4))}, "1 or 3 channels"),
        ({"images": np.zeros((6, 64))}, "shape"),
        ({"images": [*PIXELS[:5], PIXELS[5, :, :4]]}, "Image 5 has size"),
        ({"images": ["a.png"] * 6}, "from_csv"),
        ({"images": []}, "empty"),
        ({"labels": LABELS[:5]}, "6 images but 5 labels"),
        ({"labels": np.eye(6)}, "one value per image"),
        ({"labels": "abcabc"}, "not a str"),
        ({"labels": [0.5] * 6}, "whole numbers"),
        ({"groups": 3}, "groups must be a list"),
        ({"class_names": ["a", "b"]}, "labels holds 'c'"),
        ({"class_names": ["a", "b", "c", "a"]}, "'a' repeats"),
        ({"std": 0}, "std must be"),
        ({"mean": (0.5, 0.5)}, "mean must be"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        GroupedImages(**{"images": PIXELS, "labels": LABELS, "groups": GROUPS} | changes)


def test_limits_refuse_before_allocating(monkeypatch):
    with pytest.raises(ValueError, match="1 to 1024"):
        GroupedImages(np.zeros((1, 1025, 8)), [0], [0])
    with pytest.raises(ValueError, match="COBRA_MAX_GB"):
        GroupedImages(np.broadcast_to(np.uint8(0), (10**9, 3, 512, 512)), [0], [0])
    with pytest.raises(ValueError, match="right columns"):
        GroupedImages(np.zeros((4000, 1, 1)), range(4000), range(4000))
    monkeypatch.setenv("COBRA_MAX_GB", "0.000001")
    with pytest.raises(ValueError, match="limit is 1e-06 GB"):
        GroupedImages(PIXELS, LABELS, GROUPS)


@pytest.mark.parametrize(
    "wrap",
    [list, tuple, iter, np.array, torch.tensor, pd.Series, pd.Categorical]
    + [lambda v: pd.Series(v, dtype="Int64"), lambda v: np.array(v, float), lambda v: list(map(str, v))]
    + [lambda v: list(torch.tensor(v)), lambda v: pd.DataFrame({"group": v})],
)
def test_integers_sort_by_value_in_any_container(wrap):
    indices, names = encode(wrap(GROUPS))
    assert names == ["-1", "7", "20", "100"] and indices.dtype == torch.int64
    assert indices.tolist() == np.unique(GROUPS, return_inverse=True)[1].tolist()


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "", " "])
def test_missing_values_are_refused(gap):
    with pytest.raises(ValueError, match="position 1"):
        encode(["a", gap, "None"])


def test_counts_agree_with_crosstab():
    expected = pd.crosstab(pd.Series(LABELS), pd.Series(GROUPS))
    np.testing.assert_array_equal(GroupedImages(PIXELS, LABELS, GROUPS).counts(), expected)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2)), max_size=80), st.floats(0.1, 0.9), st.integers(0, 9))
def test_split_is_a_stratified_partition(cells, fraction, seed):
    data = numbered(*zip(*cells, *[(0, 0)] * 10))
    rest, held = data.split(fraction, seed)
    assert sorted(torch.cat([rest.images, held.images]).flatten().tolist()) == list(range(len(data)))
    assert held.labels.equal(data.labels[held.images.flatten().long()])
    assert ((held.counts() - fraction * data.counts()).abs() < 1).all(axis=None)
    assert (rest.counts() > 0).equals(data.counts() > 0)


def test_split_follows_its_seed_alone():
    data, state = numbered([0, 1] * 50, [0] * 100), pickle.dumps(np.random.get_state())
    first, again, other = (data.split(0.3, seed)[1].fingerprint() for seed in (0, 0, 1))
    assert first == again != other and state == pickle.dumps(np.random.get_state())
    for fraction in (0, 1, 20, 0.001):
        with pytest.raises(ValueError, match="fraction"):
            data.split(fraction)


@pytest.mark.parametrize("indices", [[4, 5], range(4, 6), slice(4, None), torch.arange(6) > 3, np.array([-2, -1])])
def test_subset_keeps_names_and_statistics(indices):
    data = GroupedImages(PIXELS, LABELS, GROUPS)
    part = data.subset(indices)
    assert part.images.equal(data.images[4:]) and part.labels.tolist() == [2, 2] and part.groups.tolist() == [2, 1]
    assert (part.class_names, part.group_names, part.std) == (data.class_names, data.group_names, data.std)


def test_fingerprint_sees_every_part():
    data = GroupedImages(PIXELS, LABELS, GROUPS)
    changes = [
        {"images": PIXELS ^ (np.arange(PIXELS.size) == 700).reshape(PIXELS.shape)},
        {"images": PIXELS.reshape(6, 3, 10, 8)},
        {"labels": data.labels.flip(0)},
        {"groups": data.groups.flip(0)},
        {"class_names": ["x", "y", "z"]},
        {"group_names": ["w", "x", "y", "z"]},
    ]
    assert len({data.replace(**change).fingerprint() for change in [{}, *changes]}) == 7
    assert pickle.loads(pickle.dumps(data)).fingerprint() == data.fingerprint()


def test_it_feeds_a_data_loader():
    data = GroupedImages(PIXELS, LABELS, GROUPS)
    images, labels, groups = next(iter(DataLoader(data, batch_size=6)))
    assert images.equal(data.images / 255) and labels.equal(data.labels) and groups.equal(data.groups)


class Stream(IterableDataset):
    def __iter__(self):
        return zip(PIXELS, LABELS, GROUPS)

    def __len__(self):
        return 6


def test_datasets_of_every_kind():
    data = GroupedImages(PIXELS, LABELS, GROUPS)
    dicts = [{"image": image, "label": label, "group": group, "id": 0} for image, label, group in Stream()]
    halves = ConcatDataset([Subset(data, [0, 1]), GroupedImages(PIXELS[2:], LABELS[2:], GROUPS[2:])])
    for dataset in (data, dicts, halves, Stream()):
        assert GroupedImages.from_dataset(dataset).fingerprint() == data.fingerprint()
    pairs = TensorDataset(data.images, data.labels)
    small = GroupedImages.from_dataset(pairs, groups=GROUPS, size=(4, 5), channels=1)
    assert small.images.shape == (6, 1, 4, 5) and small.groups.equal(data.groups)
    with pytest.raises(ValueError, match="Item 0.*no column 'group'"):
        GroupedImages.from_dataset(pairs, group="group")
    with pytest.raises(ValueError, match="loader.dataset"):
        GroupedImages.from_dataset(DataLoader(data))


def test_an_image_folder_gives_names_not_positions(tmp_path):
    from torchvision.datasets import ImageFolder
    from torchvision.transforms import RandomHorizontalFlip

    for name in ("cat", "emu"):
        (tmp_path / name).mkdir()
        Image.new("RGB", (9, 7)).save(tmp_path / name / "1.png")
    state = torch.get_rng_state()
    data = GroupedImages.from_dataset(ImageFolder(tmp_path, RandomHorizontalFlip()), groups=["x", "y"])
    assert data.class_names == ["cat", "emu"] and state.equal(torch.get_rng_state())


def test_names_stay_text_in_displays(tmp_path):
    data = GroupedImages(PIXELS[:2], [r"$\oops$", "<b>"], ["<i>", "x"], name="<script>")
    assert not any(tag in data._repr_html_() for tag in ("<b>", "<i>", "<script>"))
    figure = data.show()
    figure.savefig(tmp_path / "names.png")  # mathtext would fail here
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == data.class_names


def test_grid_draws_the_pixels_on_the_given_axes():
    from matplotlib.figure import Figure

    figure = Figure()
    assert grid(torch.tensor(PIXELS) / 255, 4, ax=figure.add_subplot()) is figure
    np.testing.assert_array_equal(figure.axes[0].images[0].get_array()[9:17, 11:21], PIXELS[5].transpose(1, 2, 0))


def test_a_figure_shows_without_pyplot():
    script = (
        "import sys, torch; from cobra.data.pictures import grid; import cobra.data.benchmarks.variations\n"
        "assert not {'matplotlib', 'torchvision', 'sklearn'} & set(sys.modules)\n"
        "assert grid(torch.rand(2, 1, 4, 4), 2)._repr_png_()[1:4] == b'PNG' and 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
