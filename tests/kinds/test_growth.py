"""The work on a table grows linearly with its rows, columns and classes. It is counted here, and never timed."""

import cProfile
import pstats

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.utils._python_dispatch import TorchDispatchMode

import cobra
from cobra.kinds import probe_matching

pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")


class ValueCounter(TorchDispatchMode):
    """Counts the values in the results of all of PyTorch's operations."""

    values = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.values += result.numel()
        return result


def table(rows=300, columns=5, classes=2):
    """Each class is a cloud of its own, and a tenth of the cells are blank."""
    rng = np.random.default_rng(0)
    labels = np.arange(rows) % classes
    x = rng.normal(size=(classes, columns))[labels] + rng.normal(size=(rows, columns))
    x[rng.random(x.shape) < 0.1] = np.nan
    return pd.DataFrame(x.round(2)).add_prefix("c").assign(label=labels, group=rng.integers(2, size=rows))


@pytest.fixture
def work(monkeypatch):
    """From a table to Python's calls, PyTorch's values, and the products in one pass of each logistic regression."""
    products = []
    fit = LogisticRegression.fit

    def counted_fit(model, x, labels):
        products.append(x.size * len(set(labels)))
        return fit(model, x, labels)

    def count(frame):
        products.clear()
        with cProfile.Profile() as profile, ValueCounter() as counter:
            cobra.distill(cobra.GroupedVectors.from_frame(frame), 1, iterations=1)
        return np.array([pstats.Stats(profile).total_calls, counter.values, sum(products)])

    monkeypatch.setattr(LogisticRegression, "fit", counted_fit)
    count(table())  # the first run imports libraries
    return count


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({"rows": 500}, {"rows": 5000}),
        ({"columns": 20}, {"columns": 200}),
        ({"classes": 100, "rows": 400}, {"classes": 1000, "rows": 4000}),
    ],
    ids=["rows", "columns", "classes"],
)
def test_ten_times_the_table_is_at_most_ten_times_the_work(work, small, large):
    growth = work(table(**large)) / work(table(**small))
    assert growth.max() < 10.5


def test_probes_for_a_few_classes_at_a_time_teach_all_of_them(monkeypatch):
    monkeypatch.setattr(probe_matching, "_MOST_CLASSES", 5)
    train, test = cobra.GroupedVectors.from_frame(table(2400, 8, classes=12)).split(0.5)
    start = cobra.distill(train, 3, iterations=0)
    small = cobra.distill(train, 3, iterations=40)
    assert (small.x != start.x).any(axis=1).all()
    assert cobra.evaluate(small, test).accuracy > cobra.evaluate(start, test).accuracy + 5
