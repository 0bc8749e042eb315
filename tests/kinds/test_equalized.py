"""The logistic probe and the objective equalized, against plain PyTorch and against the model that is scored."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from fairlearn.metrics import MetricFrame
from sklearn.metrics import accuracy_score
from torch import nn

import cobra
from cobra.distillation import checkpoints
from cobra.distillation.loop import Distillation
from cobra.method.objectives import named_objectives

pytestmark = pytest.mark.filterwarnings("ignore:This report may mislead")


def shifted(classes=2, groups=2, count=240, seed=0):
    """The first feature tells the class, but lies higher in some groups. The second tells the group."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % classes
    group = rng.integers(groups, size=count)
    group[(labels == 0) & (group == 2)] = 0  # a third group is absent from the first class
    x = rng.normal(size=(count, 4))
    x[:, 0] += 1.5 * labels + group
    x[:, 1] += group
    x[:, 2] += labels
    return cobra.GroupedVectors(x, labels, group)


def fitted_logits(x, labels, real):
    """The logits for `real` of a logistic regression with C=1, by Newton steps that autograd goes through."""
    classes = int(labels.max()) + 1
    size = x.shape[1] + 1

    def logits(flat, rows):
        result = F.pad(rows, (0, 1), value=1) @ flat.view(size, -1)
        return F.pad(result, (1, 0)) if classes == 2 else result

    def loss(flat):
        penalty = flat.view(size, -1)[:-1].square().sum() / 2
        pinned = 0 if classes == 2 else flat.view(size, -1)[-1].sum() ** 2  # the intercepts' sum changes nothing
        return F.cross_entropy(logits(flat, x), labels, reduction="sum") + penalty + pinned

    flat = torch.zeros(size * (1 if classes == 2 else classes), dtype=torch.float64)
    for _ in range(8):
        flat = flat - torch.linalg.solve(torch.func.hessian(loss)(flat), torch.func.grad(loss)(flat))
    return logits(flat, real)


@pytest.mark.parametrize("objective", ["vanilla", "cobra", "equalized"])
@pytest.mark.parametrize(("classes", "groups"), [(2, 2), (3, 3)])
def test_the_gradient_is_that_of_the_loss_in_plain_pytorch(classes, groups, objective):
    data = shifted(classes, groups)
    recipe = cobra.Recipe.from_profile(backbone="probe", objective=objective, ipc=4, encoder="identity", gap_weight=9)
    run = Distillation(data, recipe, named_objectives()[objective], "convnet", 0, "cpu")
    loss, gradient = run.backbone.gradient(None, run.pixels, np.random.default_rng(0))

    start = run.real.embed(run.pixels).detach().double().requires_grad_()
    real = run.real.features(np.arange(len(data))).double()
    logits = recipe.logit_scale * fitted_logits(start, run.labels, real)
    losses = F.cross_entropy(logits, data.labels, reduction="none")
    is_own = F.one_hot(data.labels).bool()
    smooth = torch.sigmoid(2 * (logits[is_own] - logits.masked_fill(is_own, -torch.inf).amax(1)))
    right = (logits.argmax(1) == data.labels) + smooth - smooth.detach()
    expected = 0
    for label in range(classes):
        mine = data.labels == label
        cells = [mine & (data.groups == group) for group in data.groups[mine].unique()]
        if objective == "vanilla":
            cells = [mine]
        expected += torch.stack([losses[cell].mean() for cell in cells]).mean()
        if objective == "equalized":
            expected += 9 * torch.stack([right[cell].mean() for cell in cells]).var(correction=0)
    (theirs,) = torch.autograd.grad(expected, start)
    assert loss.item() == pytest.approx(expected.item(), rel=5e-3)
    assert (gradient - theirs).norm() < 0.01 * theirs.norm()


def test_a_gap_in_the_features_is_closed_for_the_model_that_is_scored():
    train = shifted(count=2000)
    train.x[:, 1] = 0  # the group is now hidden, so even weights cannot undo its shift
    test = shifted(count=8000, seed=1)
    test.x[:, 1] = 0
    plain, fair = (
        cobra.evaluate(cobra.distill(train, 5, objective=name, iterations=100), test) for name in ("cobra", "equalized")
    )
    assert plain.eod > 18
    assert fair.eod < plain.eod / 2
    assert fair.balanced_accuracy > 68  # the third feature alone gives 69


@pytest.fixture(scope="module")
def coarse():
    """Whole numbers in few columns, so that rounding matters and many distilled rows would be copies."""
    rows = shifted(count=600)
    return cobra.GroupedVectors(pd.DataFrame(rows.x[:, [0, 2, 3]] * 2).round(), rows.labels, rows.groups)


def errors_and_gaps(small, data):
    """What the judge should give, from the model that `evaluate` fits and from fairlearn's recalls."""
    cells = pd.DataFrame({"label": data.labels, "group": data.groups})
    predictions = cobra.evaluate(small, data).predictions
    recalls = MetricFrame(metrics=accuracy_score, y_true=cells.label, y_pred=predictions, sensitive_features=cells)
    by_class = recalls.by_group.groupby("label")
    return (1 - by_class.mean() + small.recipe.gap_weight * by_class.var(ddof=0)).sum()


def test_the_rows_that_are_returned_are_the_best_that_were_judged(coarse):
    recipe = cobra.Recipe.from_profile(
        backbone="probe", objective="equalized", ipc=8, encoder="identity", iterations=40
    )
    run = Distillation(coarse, recipe, named_objectives()["equalized"], "convnet", 0, "cpu")
    for _ in range(recipe.iterations):
        run.iterate()
    last = run.kind.result(run.pixels.detach(), coarse, run.real, recipe, 0, None)
    assert not torch.equal(last.vectors, run.pixels)  # some copy was moved
    assert run.judge(run.pixels.detach(), None).loss == pytest.approx(errors_and_gaps(last, coarse), rel=1e-4)
    assert errors_and_gaps(cobra.distill(coarse, recipe=recipe), coarse) < errors_and_gaps(last, coarse)


def test_a_checkpoint_remembers_the_best_rows(coarse, tmp_path, monkeypatch):
    settings = {"ipc": 8, "objective": "equalized", "iterations": 40}
    expected = cobra.distill(coarse, **settings)
    iterate = Distillation.iterate

    def crash_before_the_last(run):
        if run.done == 39:
            raise MemoryError
        iterate(run)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(checkpoints, "_SECONDS_BETWEEN", 0)
        patch.setattr(Distillation, "iterate", crash_before_the_last)
        cobra.distill(coarse, checkpoint=tmp_path / "run", **settings)
    assert torch.equal(cobra.distill(coarse, checkpoint=tmp_path / "run", **settings).vectors, expected.vectors)


def test_with_no_weight_it_is_cobra():
    data = shifted()
    plain = cobra.distill(data, 3, iterations=5)
    assert np.array_equal(cobra.distill(data, 3, objective="equalized", iterations=5, gap_weight=0).x, plain.x)
    assert not np.array_equal(cobra.distill(data, 3, objective="equalized", iterations=5).x, plain.x)
    with pytest.warns(UserWarning, match="only the objective equalized"):
        cobra.distill(data, 3, iterations=1, gap_weight=3)


@pytest.mark.filterwarnings("error", "ignore:Each class has only one group")
@pytest.mark.parametrize(("classes", "groups", "ipc"), [(1, 2, 2), (2, 1, 2), (30, 2, 1)])
def test_one_class_one_group_or_one_row_for_each_class_is_enough(classes, groups, ipc):
    small = cobra.distill(shifted(classes, groups), ipc, objective="equalized", profile="smoke")
    assert small.x.shape == (classes * ipc, 4)
    assert np.isfinite(small.x).all()


def test_a_gap_is_closed_under_an_encoder_too():
    def photos(count, seed):
        rows = shifted(count=count, seed=seed)
        colours = torch.tensor(0.4 + 0.08 * rows.x[:, [0, 2, 3]]).clamp(0, 1)
        return cobra.GroupedImages(colours[:, :, None, None].expand(-1, -1, 8, 8), rows.labels, rows.groups)

    torch.manual_seed(0)
    settings = {"encoder": nn.Sequential(nn.Conv2d(3, 4, 4, 4), nn.Tanh(), nn.Flatten()), "precision": "fp32"}
    train, test = photos(1500, 0), photos(3000, 1)
    plain, fair = (
        cobra.evaluate(cobra.distill(train, 1, objective=name, **settings), test, **settings)
        for name in ("cobra", "equalized")
    )
    assert fair.eod < plain.eod / 2
    assert fair.accuracy > 60


def test_it_is_refused_where_no_classifier_is_fitted(uneven, tmp_path):
    for data, backbone in [(uneven, None), (uneven, "dc"), (shifted(), "dm")]:
        with pytest.raises(ValueError, match="equalized needs a classifier.*backbone probe"):
            cobra.distill(data, 1, backbone, "equalized", "smoke")
        with pytest.raises(ValueError, match="equalized needs a classifier"):
            cobra.compare(data, data, ["cobra", "equalized"], 1, backbone=backbone, profile="smoke", store=tmp_path)
    with pytest.raises(ValueError, match=r"recalls\(\) needs a classifier"):
        cobra.distill(uneven, 1, objective=lambda real, distance: real.recalls().sum(1), profile="smoke")


def test_compare_includes_it_for_vectors_and_draws_the_trade_off(tmp_path):
    data = shifted()
    settings = {"ipc": 2, "runs": 1, "profile": "smoke", "store": tmp_path, "device": "cpu"}
    study = cobra.compare(data, data, gap_weight=5, **settings)
    assert study.runs.objective.tolist() == ["vanilla", "balanced", "cobra", "equalized", "full"]
    assert study.distilled("equalized").recipe.gap_weight == 5
    lines = {line.get_label().strip(): line for line in study.plot().axes[0].lines}
    ends = study.runs.set_index("objective").loc[["cobra", "equalized"], ["accuracy", "eod"]]
    assert np.allclose(lines["trade-off"].get_xydata(), ends.to_numpy(float))
    assert "equalized" not in set(cobra.compare(data, data, backbone="dm", **settings).runs.objective)
