import os

import pytest
import torch

import cobra


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's cache."""
    os.environ["COBRA_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def digits():
    """A small part of Colored MNIST: train and test."""
    train, test = cobra.load("cmnist-fg")
    return train.subset(slice(2000)), test.subset(slice(600))


@pytest.fixture(scope="session")
def uneven():
    """Three classes of noise in groups of very different sizes. One group is absent, and one has a single image."""
    counts = {("a", "x"): 12, ("a", "y"): 3, ("a", "z"): 1, ("b", "x"): 2, ("b", "z"): 9, ("c", "x"): 4, ("c", "y"): 7}
    labels, groups = zip(*(cell for cell, count in counts.items() for _ in range(count)))
    generator = torch.Generator().manual_seed(0)
    images = torch.randint(256, (len(labels), 3, 16, 24), generator=generator, dtype=torch.uint8)
    return cobra.GroupedImages(images, labels, groups).subset(torch.randperm(len(labels), generator=generator))
