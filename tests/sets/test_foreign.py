"""Sets that other tools made: what is taken, what is refused, and that they are scored as ours are."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from torchvision.datasets import ImageFolder
from torchvision.transforms.functional import to_tensor

import cobra
from cobra import Distilled

BYTES = torch.randint(256, (6, 3, 8, 10), generator=torch.Generator().manual_seed(0), dtype=torch.uint8)
IMAGES = BYTES / 255
LABELS = torch.tensor([2, 0, 1, 0, 2, 0])
ORDER = [1, 3, 5, 2, 0, 4]
NAMES = ["dog", "cat", "ant"]
SOFT = 0.7 * torch.eye(3)[LABELS] + 0.3 * torch.rand(6, 3, generator=torch.Generator().manual_seed(1)).softmax(1)
STATISTICS = {"mean": (0.4, 0.5, 0.6), "std": (0.2, 0.25, 0.3)}
NORMALISED = (IMAGES - torch.tensor([0.4, 0.5, 0.6])[:, None, None]) / torch.tensor([0.2, 0.25, 0.3])[:, None, None]


def unclipped(small):
    return small.images * torch.tensor(small.std)[:, None, None] + torch.tensor(small.mean)[:, None, None]


IMAGE_FORMS = {
    "floats": (IMAGES, {}),
    "with statistics": (IMAGES, STATISTICS),
    "bytes": (BYTES, {}),
    "integers": (BYTES.long(), {}),
    "with a gradient": (IMAGES.clone().requires_grad_(), {}),
    "numpy, channels last": (IMAGES.double().numpy().transpose(0, 2, 3, 1), {}),
    "numpy, from BGR": (IMAGES.flip(1).numpy()[:, ::-1], {}),
    "list of tensors": (list(IMAGES), {}),
    "list of arrays": (list(IMAGES.numpy()), {}),
    "pil": ([Image.fromarray(image.permute(1, 2, 0).numpy()) for image in BYTES], {}),
    "normalised": (NORMALISED, {"normalized": True, **STATISTICS}),
    "normalised list": (list(NORMALISED.permute(0, 2, 3, 1).numpy()), {"normalized": True, **STATISTICS}),
}


@pytest.mark.parametrize("form", IMAGE_FORMS)
def test_every_form_of_images_gives_the_same_pictures(form):
    images, options = IMAGE_FORMS[form]
    small = Distilled.from_tensors(images, LABELS, NAMES, **options)
    torch.testing.assert_close(unclipped(small), IMAGES[ORDER], atol=1e-6, rtol=0)
    assert small.labels.tolist() == [0, 0, 0, 1, 2, 2]
    assert small.mean == pytest.approx(options.get("mean", IMAGES.mean((0, 2, 3)).tolist()), abs=1e-6)


def test_floats_are_neither_rounded_nor_clipped_nor_shared():
    images = 1.4 * torch.rand(6, 8, 8, generator=torch.Generator().manual_seed(0)) - 0.2
    small = Distilled.from_tensors(images, LABELS, normalized=False)
    torch.testing.assert_close(unclipped(small)[:, 0], images[ORDER], atol=1e-6, rtol=0)
    given = NORMALISED[ORDER]
    small = Distilled.from_tensors(given, LABELS[ORDER], normalized=True, **STATISTICS)
    given.zero_()
    assert torch.equal(small.images, NORMALISED[ORDER])


@pytest.mark.parametrize(
    "labels",
    [
        LABELS.numpy().astype(np.uint8),
        LABELS.float(),
        LABELS[:, None],
        list(LABELS),
        [NAMES[label] for label in LABELS],
        pd.Series([NAMES[label] for label in LABELS]),
        torch.eye(3)[LABELS],
        np.eye(3, dtype=bool)[LABELS],
        pd.get_dummies([NAMES[label] for label in LABELS]),
    ],
)
def test_every_form_of_hard_labels_gives_the_same_set(labels):
    small = Distilled.from_tensors(IMAGES, labels, NAMES)
    assert (small.class_names, small.labels.tolist(), small.soft_labels) == (NAMES, [0, 0, 0, 1, 2, 2], None)
    torch.testing.assert_close(small.pictures(), IMAGES[ORDER])


@pytest.mark.parametrize(
    ("labels", "error"),
    [
        (SOFT, 0),
        (SOFT.double().numpy(), 0),
        (SOFT.tolist(), 0),
        (list(SOFT), 0),
        (pd.DataFrame(SOFT.numpy(), columns=NAMES)[["ant", "dog", "cat"]], 0),
        (pd.DataFrame(SOFT.numpy()), 0),
        (SOFT.bfloat16(), 0.01),
        (SOFT.round(decimals=2), 0.02),
    ],
)
def test_soft_labels_stay_with_their_images_and_classes(labels, error):
    small = Distilled.from_tensors(IMAGES, labels, NAMES)
    torch.testing.assert_close(small.soft_labels, SOFT[ORDER], atol=error, rtol=0)
    torch.testing.assert_close(small.pictures(), IMAGES[ORDER])


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ({"images": BYTES.float()}, "divide them by 255"),
        ({"images": BYTES.float(), "normalized": False}, "images / 255"),
        ({"images": BYTES.float(), "normalized": True, **STATISTICS}, "images / 255"),
        ({"images": NORMALISED}, "normalized=True"),
        ({"images": NORMALISED, **STATISTICS}, "normalized=True"),
        ({"images": 2 * IMAGES - 1}, "normalized=True"),
        ({"images": NORMALISED, "normalized": True}, "needs the mean= and std="),
        ({"images": NORMALISED, "normalized": True, "mean": 125.3, "std": 63.0}, "from 0 to 1"),
        ({"normalized": True, **STATISTICS}, "Leave out normalized"),
        ({"mean": 0.5}, "both"),
        ({"images": IMAGES / 255}, "multiply them by 255"),
        ({"images": IMAGES * torch.nan}, "finite"),
        ({"images": IMAGES.flatten(1)}, "Accepted: .N, H, W."),
        ({"images": IMAGES.unflatten(0, (3, 2))}, "Accepted: .N, H, W."),
        ({"images": IMAGES[:0], "labels": []}, "empty"),
        ({"images": [], "labels": []}, "empty"),
        ({"images": [*IMAGES[:5], IMAGES[5, :, :4]]}, "Resize"),
        ({"labels": LABELS[:5]}, "6 images and 5 labels"),
        ({"labels": SOFT.T}, "6 images and 3 labels"),
        ({"labels": LABELS + 1}, "Accepted: 0 to 2"),
        ({"labels": LABELS.clamp_max(1)}, "No label has the class 'ant'"),
        ({"labels": 5 * SOFT}, "softmax"),
        ({"labels": SOFT.log()}, "softmax"),
        ({"labels": torch.eye(3)[LABELS] - 1 / 3}, "negative ones"),
        ({"labels": torch.eye(3)[LABELS].log()}, "exp"),
        ({"labels": SOFT[:, 0]}, "a column for each class"),
        ({"labels": SOFT[:, None].expand(6, 4, 3)}, "mean of their probabilities"),
        ({"labels": SOFT, "class_names": NAMES[:2]}, "3 columns"),
        ({"labels": SOFT, "class_names": ["a", "a", "b"]}, "must all differ"),
        ({"labels": pd.DataFrame(SOFT.numpy(), columns=["dog", "cat", "bee"])}, "holds 'bee'"),
        ({"source": None}, "name of the tool"),
        ({"profile": "fats"}, "Did you mean 'fast'"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_refused_with_a_remedy(arguments, remedy):
    with pytest.raises(ValueError, match=remedy):
        Distilled.from_tensors(**{"images": IMAGES, "labels": LABELS, "class_names": NAMES} | arguments)


@pytest.mark.parametrize(("mean", "std"), [(0.0, 1.0), (0.5, 0.5), (0.1, 0.2)])
def test_the_constructor_refuses_images_of_0_to_255(digits, mean, std):
    small = cobra.distill(digits[0], 1, objective="random")
    levels = 255 * small.pictures()  # mostly black
    noise = 20 * torch.randn(levels.shape, generator=torch.Generator().manual_seed(0))
    for images in (levels, levels + noise, 255 - levels, (levels - mean) / std, levels.byte()):
        with pytest.raises(ValueError, match="from_tensors"):
            Distilled(images, small.labels, small.class_names, (mean,) * 3, (std,) * 3, small.recipe)
    assert replace(small, images=small.images + 50 * noise).images.max() > 1000  # as a run that went wrong leaves them


def test_a_set_that_was_saved_on_the_wrong_scale_opens_with_a_warning(digits, tmp_path):
    small = cobra.distill(digits[0], 1, objective="random")
    small.images = 255 * small.pictures()
    small.save(tmp_path / "set")
    with pytest.warns(UserWarning, match="0-1 scale"):
        assert torch.equal(Distilled.load(tmp_path / "set").images, small.images)


@pytest.mark.parametrize("profile", ["fast", "best", "paper"])
@pytest.mark.parametrize("ipc", [1, 50])
def test_it_gets_the_evaluation_of_our_sets_of_that_size(profile, ipc):
    theirs = Distilled.from_tensors(torch.rand(2 * ipc, 1, 8, 8), [0, 1] * ipc, profile=profile).recipe
    ours = cobra.Recipe.from_profile(profile, ipc=ipc, side=8)
    names = [name for name in vars(ours) if name.startswith("eval_")] + ["precision", "ipc"]
    assert [getattr(theirs, name) for name in names] == [getattr(ours, name) for name in names]
    assert theirs.factor == 1


def test_our_own_set_gets_the_same_scores_when_it_comes_back_as_another_tools(digits):
    train, test = digits
    ours = cobra.distill(train, 2, profile="smoke")
    mixed = torch.arange(20).view(10, 2).flip(0).T.flatten()
    options = {"mean": ours.mean, "std": ours.std, "normalized": True, "source": "mine"}
    theirs = Distilled.from_tensors(ours.images[mixed], ours.labels[mixed], ours.class_names, **options)
    assert cobra.evaluate(theirs, test, profile="smoke").scores.equals(cobra.evaluate(ours, test).scores)
    assert "not made by cobra, source 'mine'" in repr(theirs) and "dm" not in repr(theirs)


@pytest.mark.parametrize(
    ("labels", "version"), [([0, 1, 2] * 2, 1), (torch.eye(3).repeat(2, 1), 1), (LABELS, 2), (SOFT, 2)]
)
def test_it_is_saved_in_the_oldest_format_that_holds_it(labels, version, tmp_path):
    small = Distilled.from_tensors(IMAGES, labels, NAMES, source="größe & co")
    small.save(tmp_path / "set")
    with safe_open(tmp_path / "set", "pt") as file:
        assert json.loads(file.metadata()["cobra"])["format_version"] == version
    loaded = Distilled.load(tmp_path / "set")
    assert (loaded.source, loaded.recipe, repr(loaded)) == ("größe & co", small.recipe, repr(small))
    torch.testing.assert_close(loaded.decoded(), small.decoded(), atol=0, rtol=0)


def test_a_file_whose_labels_were_changed_or_lost_is_refused(tmp_path):
    Distilled.from_tensors(IMAGES, SOFT).save(tmp_path / "set")
    with safe_open(tmp_path / "set", "pt") as file:
        metadata = file.metadata()
    tensors = load_file(tmp_path / "set")
    for changed in (
        tensors | {"labels": torch.tensor([0, 0, 1, 1, 2, 2])},
        tensors | {"soft_labels": tensors["soft_labels"].flip(0)},
        {name: tensors[name] for name in ("images", "labels")},
    ):
        save_file(changed, tmp_path / "changed", metadata)
        with pytest.raises(ValueError, match="Cannot load .*labels"):
            Distilled.load(tmp_path / "changed")


def test_unequal_classes_are_shown_exported_and_searched_under_their_own_names(tmp_path):
    small = Distilled.from_tensors(IMAGES, LABELS, NAMES)
    assert small.recipe.ipc == 2 and "6 images of 3 x 8 x 10, in 3 unequal classes" in repr(small)

    sheet = torch.tensor(np.asarray(small.show().axes[0].images[0].get_array())).permute(2, 0, 1)
    assert torch.equal(sheet[:, 9:17, :10], BYTES[2]) and (sheet[:, 9:17, 10:] == 255).all()  # the one cat

    small.save_images(tmp_path)
    images, labels = zip(*ImageFolder(tmp_path, to_tensor))
    assert list(labels) == [0, 0, 0, 1, 2, 2] and torch.equal(torch.stack(images), IMAGES[ORDER])

    table = small.nearest(cobra.GroupedImages(BYTES, LABELS, [0] * 6)).table
    assert table.nearest.tolist() == ORDER and table["class"].tolist() == [NAMES[label] for label in LABELS[ORDER]]
