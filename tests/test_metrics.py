import numpy as np
import pytest
import torch
from fairlearn.metrics import MetricFrame, true_positive_rate_difference
from sklearn.metrics import accuracy_score

import cobra


def predictions(seed, count=400):
    rng = np.random.default_rng(seed)
    labels, groups = rng.integers(rng.integers(2, 6), size=count), rng.integers(rng.integers(2, 5), size=count)
    return labels, np.where(rng.random(count) < 0.5 + 0.1 * groups, labels, rng.integers(7, size=count)), groups


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_fairlearn(seed):
    labels, predicted, groups = predictions(seed)
    report = cobra.fairness(labels, predicted, groups)
    gaps = [
        true_positive_rate_difference(1 * (labels == y), 1 * (predicted == y), sensitive_features=groups)
        for y in np.unique(labels)
    ]
    cells = MetricFrame(
        metrics=accuracy_score, y_true=labels, y_pred=predicted, sensitive_features=groups, control_features=labels
    )
    assert report.accuracy == pytest.approx(100 * accuracy_score(labels, predicted))
    assert (report.eod, report.eod_mean) == pytest.approx((100 * max(gaps), 100 * np.mean(gaps)))
    assert np.allclose(report.recall, 100 * cells.by_group.unstack())
    assert report.worst_group_accuracy == pytest.approx(100 * cells.by_group.min())


def test_the_floor_is_the_mean_eod_under_real_shuffles():
    labels, predicted, groups = predictions(0, 200)
    rng, correct, eods = np.random.default_rng(1), labels == predicted, []
    for _ in range(1000):
        gaps = []
        for y in np.unique(labels):
            shuffled = rng.permutation(groups[labels == y])
            gaps.append(np.ptp([correct[labels == y][shuffled == a].mean() for a in np.unique(shuffled)]))
        eods.append(100 * max(gaps))
    assert cobra.fairness(labels, predicted, groups).eod_floor == pytest.approx(np.mean(eods), rel=0.04)


def test_an_empty_cell_is_left_out_and_named():
    report = cobra.fairness(["cat", "cat", "dog"], ["cat", "cat", "dog"], ["day", "night", "day"])
    assert (report.accuracy, report.eod, report.eod_mean, report.eod_floor) == (100, 0, 0, 0)
    assert report.empty_cells == [("dog", "night")] and "(dog, night)" in repr(report)


def test_containers_and_spellings_do_not_matter():
    labels, predicted, groups = predictions(1)
    plain = cobra.fairness(labels, predicted, groups)
    named = cobra.fairness([f"c{y}" for y in labels], [f"c{y}" for y in predicted], torch.tensor(groups) * -7)
    assert repr(named) == repr(plain)


def test_names_stay_text_in_html():
    assert "<script>" not in cobra.fairness(["<script>", "b"], ["b", "b"], ["<script>", "y"])._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [0], [0, 1]), "2, 1 and 2"),
        (([], [], []), "above 0"),
        (([0, 1], [[0.2, 0.8], [0.6, 0.4]], [0, 1]), "one value per image"),
        (([0, 1], [0.2, 0.8], [0, 1]), "whole numbers"),
        (([0, 1], [0, 1], [0, None]), "missing"),
        ((["cat", "dog"], [0, 1], [0, 1]), "same form"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        cobra.fairness(*arguments)
