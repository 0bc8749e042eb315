"""Tables and embeddings, from the reader to the command line."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_sample_weight

import cobra
from cobra import GroupedVectors
from cobra.__main__ import main
from cobra.distillation.loop import Distillation
from cobra.experiments import Run, run_all
from cobra.method.objectives import OBJECTIVES

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This report may mislead")


@pytest.fixture(scope="module")
def frame():
    rng, count = np.random.default_rng(0), 300
    paid = rng.random(count) < 0.4
    columns = {
        "age": rng.integers(18, 60, count) + 10 * paid,
        "paid": paid,
        "sex": np.where(rng.random(count) < np.where(paid, 0.15, 0.6), "f", "m"),
        "price": np.where(rng.random(count) < 0.2, np.nan, rng.normal(50 + 9 * paid, 9).round(2)),
        "children": pd.array(rng.choice([0, 1, 2, None], count), "Int8"),
        "job": rng.choice(["=1+1", "nurse", "caf\u00e9", None], count),
        "size": pd.Categorical(rng.choice(["S", "L"], count), ["S", "M", "L"], ordered=True),
        "zone": pd.Categorical(rng.choice([7, 9], count)),
        "owner": rng.random(count) < 0.5,
        "constant": 3.5,
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def rows(frame):
    return GroupedVectors.from_frame(frame, "paid", "sex")


@pytest.fixture(scope="module")
def small(rows):
    return cobra.distill(rows, ipc=12, iterations=20, lr=0.5)


@pytest.fixture(scope="module")
def embeddings():
    rng, labels = np.random.default_rng(0), np.arange(90) % 3
    return GroupedVectors(rng.normal(labels[:, None], 1, (90, 20)), labels, rng.choice(["x", "y"], 90, p=[0.8, 0.2]))


def test_distilled_rows_are_valid_and_in_the_users_types(frame, small):
    made, real = small.to_frame(), frame.drop(columns="sex")
    assert made.dtypes.astype(str).to_dict() == real.dtypes.astype(str).to_dict() and list(made) == list(real)
    assert made["size"].dtype == real["size"].dtype and made.paid.tolist() == [False] * 12 + [True] * 12
    for name in ("age", "price", "children", "constant"):
        assert made[name].dropna().between(real[name].min(), real[name].max()).all()
    assert made.price.equals(made.price.round(2)) and not made.price.dropna().isin(real.price).all()
    assert all(set(made[name].dropna()) <= set(real[name]) for name in ("job", "size", "zone"))


@pytest.mark.parametrize("objective", ["random", "balanced", "herded"])
def test_a_baseline_gives_real_rows_even_if_they_must_repeat(frame, objective):
    data = GroupedVectors.from_frame(frame[:30], "paid", "sex", group_as_feature=True)
    made = cobra.distill(data, ipc=20, objective=objective).to_frame()
    assert set(made.to_csv(index=False).splitlines()) <= set(frame.to_csv(index=False).splitlines())


def test_the_score_is_that_of_scikit_learn_on_the_rows_that_are_shown():
    train, test = (part.subset(slice(1500)) for part in cobra.load("adult"))
    columns = ["age", "education-num", "hours-per-week", "relationship", "race"]  # with no long tail or rare value
    train, test = (GroupedVectors(part.x[columns], part.labels, part.groups) for part in (train, test))
    small, numbers = cobra.distill(train, ipc=10, iterations=5), list(train.x.select_dtypes("number"))
    steps = (StandardScaler(), numbers), (OneHotEncoder(handle_unknown="ignore"), train.x.columns.drop(numbers))
    encode = make_column_transformer(*steps, sparse_threshold=0).fit(train.x).transform
    cells = compute_sample_weight("balanced", 2 * train.labels.numpy() + train.groups.numpy())
    for data, x, weights, options in [
        (small, small.to_frame(), None, {}),
        (train, train.x, compute_sample_weight("balanced", train.labels.numpy()), {}),
        (train, train.x, cells, {"eval_weights": "cells"}),
    ]:
        model = LogisticRegression(tol=1e-6, max_iter=999)
        report = cobra.evaluate(data, test, model, **options)
        theirs = model.fit(encode(x), data.labels.numpy(), weights).predict_proba(encode(test.x))
        assert np.allclose(report.scores, theirs, atol=0.01)
        assert (report.model.predict(test.x) == report.predictions).all()


@pytest.mark.parametrize("objective", ["vanilla", "fairdd", "cobra"])
@pytest.mark.parametrize("backbone", ["probe", "dm"])
def test_the_gradient_is_that_of_the_loss_in_plain_pytorch(embeddings, backbone, objective):
    recipe = cobra.Recipe.from_profile(backbone=backbone, objective=objective, ipc=2, encoder="identity")
    recipe = recipe.replace(probe="ridge")
    run = Distillation(embeddings, recipe, OBJECTIVES[objective], "convnet", 0, "cpu")
    run.real.clip_(run.pixels.detach())
    loss, gradient = run.backbone.gradient(None, run.pixels, np.random.default_rng(0))

    gain, start = (16 / 20) ** 0.5, run.pixels.detach().requires_grad_()
    real, x = gain * torch.tensor(StandardScaler().fit_transform(embeddings.x)), gain * start
    centred, expected = x - x.mean(0), 0
    kernel = centred @ centred.T + 6 * recipe.ridge * torch.eye(6)
    logits = (real - x.mean(0)) @ centred.T @ kernel.inverse() @ F.one_hot(run.labels).float()
    losses = F.cross_entropy((recipe.logit_scale + np.log(2)) * logits, embeddings.labels, reduction="none")
    for label in range(3):
        mine = embeddings.labels == label
        cells = [mine] if objective == "vanilla" else [mine & (embeddings.groups == group) for group in (0, 1)]
        gaps = torch.stack([real[cell].mean(0) for cell in cells]) - x[run.labels == label].mean(0)
        if backbone == "probe":
            expected += torch.stack([losses[cell].mean() for cell in cells]).mean()
        else:
            expected += (gaps if objective == "fairdd" else gaps.mean(0, keepdim=True)).square().sum(1).mean()
    assert torch.allclose(loss, expected, rtol=1e-3)
    assert torch.allclose(gradient, torch.autograd.grad(expected, start)[0], atol=1e-4)


def test_a_number_that_is_mostly_zero_stays_so():
    train = cobra.load("adult")[0].subset(slice(3000))
    start, small = (cobra.distill(train, 10, iterations=count).x for count in (0, 10))
    assert not small["capital-gain"][start["capital-gain"] == 0].any() and not small.age.equals(start.age)


def test_vanilla_never_sees_the_groups(embeddings):
    shuffled = GroupedVectors(embeddings.x, embeddings.labels, embeddings.groups.flip(0))
    for objective in ("vanilla", "cobra"):
        one, other = (cobra.distill(data, 2, objective=objective, iterations=3).x for data in (embeddings, shuffled))
        assert one.shape == (6, 20) and np.array_equal(one, other) == (objective == "vanilla")


def test_a_set_survives_its_file_and_formulas_stay_text(rows, small, tmp_path):
    small.save(tmp_path / "set")
    for kind in (cobra.Distilled, cobra.DistilledVectors):
        pd.testing.assert_frame_equal(kind.load(tmp_path / "set").to_frame(), small.to_frame())
    assert cobra.evaluate(kind.load(tmp_path / "set"), rows).scores.equals(cobra.evaluate(small, rows).scores)
    formulas = GroupedVectors(pd.DataFrame({"=a": ["=b", "@c"], "n": [-1, -2]}), ["=x", "y"], ["g", "g"])
    cobra.distill(formulas, 1, objective="random").to_csv(tmp_path / "set.csv")
    assert (tmp_path / "set.csv").read_text().split() == ["'=a,n,label", "'=b,-1,'=x", "'@c,-2,y"]


def test_a_run_goes_on_from_a_set_or_a_checkpoint(rows, small, tmp_path):
    pd.testing.assert_frame_equal(cobra.distill(rows, init=small, iterations=0).to_frame(), small.to_frame())
    first, again = (cobra.distill(rows, 2, iterations=3, checkpoint=tmp_path / "run") for _ in range(2))
    assert torch.equal(first.vectors, again.vectors)
    with pytest.raises(ValueError, match="init must have"):
        cobra.distill(rows, init=small, ipc=3)


def test_a_test_set_may_have_new_categories_and_another_order_but_must_have_all_columns(frame, rows, small):
    def scores(changed):
        return cobra.evaluate(small, GroupedVectors.from_frame(changed, "paid", "sex")).scores

    assert scores(frame[frame.columns[::-1]]).equals(scores(frame))
    assert scores(frame.replace("nurse", "pilot")).equals(scores(frame.replace("nurse", "diver")))
    with pytest.warns(UserWarning, match="'job'., most test rows"):
        scores(frame.assign(job="pilot"))
    with pytest.raises(ValueError, match="lack columns .*drop=.'age'"):
        scores(frame.drop(columns="age"))
    assert scores(frame.astype({"zone": int}).assign(extra=1)).equals(scores(frame))
    with pytest.raises(ValueError, match="'age' is int64 in training, but the test set has 'old'"):
        scores(frame.assign(age="old"))


def test_any_classifier_learns_with_the_seed_and_yours_is_left_alone(rows, small):
    forest = RandomForestClassifier(3)
    first, again, other = (cobra.evaluate(small, rows, forest, seed).scores for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other) and not hasattr(forest, "classes_")
    assert cobra.evaluate(small, rows, LinearSVC()).scores is None
    for wrong in ("vgg11", LinearSVC, LinearRegression()):
        with pytest.raises(ValueError, match="classifier"):
            cobra.evaluate(small, rows, wrong)


@pytest.mark.parametrize(
    "setting",
    [{"augment": True}, {"factor": 2}, {"smoothing": 1}, {"network": "vgg11"}, {"backbone": "dc"}, {"eval_steps": 5}],
)
def test_a_setting_for_images_is_refused(rows, setting, tmp_path):
    with pytest.raises(ValueError, match="for vectors"):
        cobra.distill(rows, **setting)
    with pytest.raises(ValueError, match="for vectors"):
        cobra.compare(rows, rows, store=tmp_path, **setting)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.zeros((2, 3, 3)), "shape"),
        ([[0, 1], [np.nan, 1]], "not finite in row 1"),
        (pd.DataFrame({"a": [0, np.inf]}), "'a' is infinite in row 1"),
        (pd.DataFrame({"a": [[1], [2]]}), "'a' holds lists"),
        (pd.DataFrame([[1, 2]] * 2, columns=["a", "a"]), "Several columns"),
    ],
)
def test_bad_features_are_refused(x, message):
    with pytest.raises(ValueError, match=message):
        GroupedVectors(x, [0, 1], [0, 1])


def test_a_file_gives_numbers_blanks_and_codes(tmp_path):
    (file := tmp_path / "a.csv").write_text("pay;zip;y;age;n\n1,5;0A;1;30;-9\n?;NA;0;70;4\n3;NA;;70;5\n")
    options = {"missing": {"pay": "?", "n": -9}, "bins": [0, 50, 99], "drop_missing": True}
    with pytest.warns(UserWarning, match="Dropped 1 of 3"):
        data = GroupedVectors.from_csv(file, "y", "age", **options)
    pd.testing.assert_frame_equal(
        data.x.astype({"zip": str}), pd.DataFrame({"pay": [1.5, None], "zip": ["0A", "NA"], "n": [None, 4.0]})
    )
    assert data.group_names == ["(0, 50]", "(50, 99]"] and data.labels.tolist() == [1, 0]


def test_compare_gives_what_the_single_calls_do_and_tells_data_and_models_apart(rows, tmp_path):
    def study(data, trees):
        options = {"eval_network": RandomForestClassifier(trees), "profile": "smoke", "device": "cpu"}
        return cobra.compare(data, rows, ["cobra", "full"], 3, 1, store=tmp_path, **options)

    for data, trees in [(rows, 1), (rows, 4), (rows.subset(slice(99)), 4)]:
        found, small = study(data, trees), cobra.distill(data, 3, profile="smoke")
        reports = [cobra.evaluate(one, rows, RandomForestClassifier(trees)) for one in (small, data)]
        assert found.runs.accuracy.tolist() == [report.accuracy for report in reports]
        assert found.distilled("cobra").to_frame().equals(small.to_frame())
    results = run_all([Run("adult", profile="smoke")], tmp_path, device="cpu")
    assert results[["backbone", "status"]].values.tolist() == [["probe", "done"]]


def test_the_command_line_takes_a_table_and_embeddings(frame, embeddings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame.to_csv("loans.csv", index=False)
    np.savez("texts.npz", x=embeddings.x, labels=embeddings.labels, groups=embeddings.groups)
    quick = "--objectives cobra --ipc 2 --runs 1 --profile smoke --device cpu".split()  # noqa: SIM905
    assert main(["compare", "loans.csv", "--table", "--label", "paid", "--group", "sex", "--drop", "zone", *quick]) == 0
    assert list(pd.read_csv("comparison/cobra_ipc2.csv")) == list(frame.columns.drop(["sex", "zone"]))
    assert main(["compare", "texts.npz", "--out-dir", "texts", *quick]) == 0
    assert cobra.DistilledVectors.load("texts/cobra_ipc2.safetensors").x.shape == (6, 20)
    assert main(["compare", "loans.csv", "--table", "--size", "8", *quick]) == 2
