"""No distilled row is one person's record, and `nearest` says how close the rows come."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import cobra
from cobra.sets import nearest_rows


@pytest.fixture(scope="module")
def frame():
    """So few columns that some rows are shared, others are unique, and a distilled one can hit either."""
    rng = np.random.default_rng(0)
    count = 400
    paid = rng.random(count) < 0.5
    columns = {
        "age": rng.integers(18, 60, count) + 5 * paid,
        "children": pd.array(rng.choice([0, 1, 2, None], count), "Int8"),
        "job": rng.choice(["cook", "nurse", "clerk"], count),
        "sex": rng.choice(["f", "m"], count),
        "paid": paid,
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def rows(frame):
    return cobra.GroupedVectors.from_frame(frame, "paid", "sex")


def copied_records(small, frame):
    """The distilled rows that have the features of a record that occurs once, by a join in pandas."""
    records = frame.drop(columns="sex").drop_duplicates(keep=False)
    return small.x.merge(records, on=list(small.x.columns))


@pytest.mark.parametrize("iterations", [0, 1, 20])
@pytest.mark.parametrize(
    ("backbone", "objective"), [("probe", "cobra"), ("probe", "equalized"), ("dm", "cobra"), ("dm", "vanilla")]
)
def test_no_distilled_row_is_a_unique_real_one(frame, rows, backbone, objective, iterations):
    small = cobra.distill(rows, 20, backbone, objective, iterations=iterations)
    assert copied_records(small, frame).empty


def test_a_baseline_stays_real_and_a_run_that_continues_from_it_does_not(frame, rows):
    real = cobra.distill(rows, 20, objective="balanced")
    assert len(copied_records(real, frame)) > 10
    continued = cobra.distill(rows, objective="cobra", init=real, iterations=0)
    assert copied_records(continued, frame).empty
    assert (continued.x.age - real.x.age).abs().mean() < 3  # the moves are small

    is_shared = real.x.merge(copied_records(real, frame).drop_duplicates(list(real.x)), how="left").paid.isna()
    is_shared &= real.x.age.between(25, 55)  # the ends of the range are cut off in any case
    assert is_shared.any()
    assert continued.x[is_shared].equals(real.x[is_shared])


def test_no_embedding_is_copied():
    x = np.random.default_rng(0).normal(size=(18, 5))
    small = cobra.distill(cobra.GroupedVectors(x, [0, 1] * 9, [0, 0, 1] * 6), 4, iterations=0)
    assert cdist(small.x, x).min() > 1e-3


def test_a_table_in_which_every_possible_row_is_one_person_is_refused():
    x = pd.DataFrame({"owner": [True, True, False, False], "married": [True, False, True, False]})
    data = cobra.GroupedVectors(x, [0, 1, 1, 0], [0, 1, 0, 1])
    with pytest.raises(ValueError, match="exactly one person.*objective='balanced'"):
        cobra.distill(data, 1, profile="smoke")
    assert len(cobra.distill(data, 1, objective="balanced")) == 2


@pytest.mark.parametrize("objective", ["balanced", "cobra"])
def test_nearest_agrees_with_all_the_distances(rows, objective, monkeypatch):
    monkeypatch.setattr(nearest_rows, "_CHUNK", 20_000)  # so that the search takes several chunks
    train, test = rows.split(0.2)
    small = cobra.distill(train, 40, objective=objective, profile="smoke")
    real = small.schema.features(train.x)
    among_real = cdist(real, real) + np.diag(np.full(len(real), np.inf))
    found = small.nearest(train)
    for table, distances in [
        (found.table, cdist(small.schema.features(small.x), real)),
        (found.held_out, among_real),
        (small.nearest(train, test).held_out, cdist(small.schema.features(test.x), real)),
    ]:
        first, second = np.sort(distances)[:, :2].T
        assert np.allclose(table[["distance", "second_distance"]].T, [first, second])
        assert np.allclose(distances[np.arange(len(table)), table.nearest], first)
        assert table.equal_rows.tolist() == (distances == 0).sum(1).tolist()
        assert table.is_copy.tolist() == (first == 0).tolist()
        assert table.singles_out.tolist() == (first < 0.8 * second).tolist()
    assert found.table["class"].tolist() == [small.class_names[label] for label in small.labels]
    assert found.table.is_copy.all() == (objective == "balanced")
    assert found.summary.loc["real, held out", "copies, %"] == pytest.approx(100 * (among_real.min(1) == 0).mean())


def test_nearest_refuses_other_data(rows, frame, uneven):
    small = cobra.distill(rows, 2, profile="smoke")
    with pytest.raises(ValueError, match="train must be a GroupedVectors"):
        small.nearest(uneven)
    with pytest.raises(ValueError, match=r"held_out .* lacks \['job'\]"):
        small.nearest(rows, cobra.GroupedVectors.from_frame(frame, "paid", "sex", drop="job"))
