"""A comparison says what it rests on, and claims no more than its intervals support."""

import base64
import io
import re
import shutil
import subprocess
import sys
import warnings
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn.metrics import MetricFrame
from markdown import markdown
from PIL import Image
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score

import cobra
from cobra.__main__ import main
from cobra.evaluation.answers import Answers, sampling_margin
from cobra.evaluation.page import as_sentence
from cobra.experiments import Measure, PaperTable, Run, published, run_all

SMOKE = {"profile": "smoke", "device": "cpu"}
QUICK = {"iterations": 30, "device": "cpu"}
METRICS = ["accuracy", "mean_group_accuracy", "worst_group_accuracy", "eod"]
ODD = '=a_b & 50% $x^$ #1 <b>{\\}</b> |*~ --"é ≥ 男'


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def skewed(count, typical=0.95, seed=0):
    """Two classes, with one noisy feature of the class and one clear feature of the group."""
    rng = np.random.default_rng(seed)
    label = np.arange(count) % 2
    group = np.where(rng.random(count) < typical, label, 1 - label)
    columns = {"shape": rng.normal(2.0 * label), "light": rng.normal(6.0 * group)}
    return pd.DataFrame(columns).assign(
        sign=np.array(["round", "square"])[label], hour=np.array(["day", "night"])[group]
    )


def rows(frame, name="signs"):
    return cobra.GroupedVectors.from_frame(frame, "sign", "hour", name=name)


@pytest.fixture(scope="module")
def pair():
    return rows(skewed(2000)), rows(skewed(4000, seed=1))


@pytest.fixture(scope="module")
def study(pair, tmp_path_factory):
    return cobra.compare(*pair, ["vanilla", "cobra", "full"], store=tmp_path_factory.mktemp("store"), **QUICK)


def table_rows(study):
    """The table of scores, as a reader of its Markdown sees it."""
    lines = [line.strip("|").split("|") for line in study.markdown().splitlines() if line.startswith("|")]
    header, _, *body = ([cell.strip() for cell in line] for line in lines)
    return pd.DataFrame(body, columns=header)


class Page(HTMLParser):
    def __init__(self, document):
        super().__init__()
        self.text = ""
        self.tags = []
        self.pictures = []
        self.feed(document)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        for name, value in attributes:
            if name in ("src", "href"):
                data = value.removeprefix("data:image/png;base64,")
                self.pictures.append(Image.open(io.BytesIO(base64.b64decode(data, validate=True))))


def compiled(tex):
    """The text of the PDF that pdfLaTeX makes of a table."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("This needs pdflatex and pdftotext.")
    Path("table.tex").write_text(tex, encoding="utf-8")
    page = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{table}\end{document}"
    done = subprocess.run(["pdflatex", "-halt-on-error", "-jobname=page", page], capture_output=True)
    assert done.returncode == 0 and b"Float too large" not in done.stdout, done.stdout[-600:]
    return subprocess.run(["pdftotext", "page.pdf", "-"], capture_output=True, text=True).stdout


# Caveats


class NeverTheLast(LogisticRegression):
    def predict_proba(self, x):
        return super().predict_proba(x) * [1, 1, 0]

    def predict(self, x):
        return self.predict_proba(x).argmax(1)


def three_classes(count):
    rng = np.random.default_rng(count)
    labels = np.arange(count) % 3
    frame = pd.DataFrame({"x": rng.normal(3.0 * labels), "job": rng.choice(["cook", "nurse"], count)})
    return frame.assign(sign=labels, hour=np.array(["day", "night"])[np.arange(count) // 3 % 2])


@pytest.mark.parametrize(
    ("test", "model", "expected"),
    [
        (three_classes(240), NeverTheLast(), "never predicted"),
        (three_classes(240), DummyClassifier(), "has collapsed"),
        (three_classes(9), "convnet", "too small to judge"),
        (three_classes(240).query("hour == 'day'"), "convnet", "no test image"),
        (three_classes(240).assign(job="clerk"), "convnet", "category that training lacks"),
    ],
    ids=["ignored class", "collapse", "nine examples", "absent group", "warning"],
)
def test_compare_keeps_and_prints_all_that_evaluate_says(test, model, expected, capsys):
    train = rows(three_classes(300))
    with warnings.catch_warnings(record=True):
        test = rows(test)
        for _ in range(2):  # the second call reads the store
            study = cobra.compare(train, test, ["cobra"], 5, 1, eval_network=model, **QUICK)
        report = cobra.evaluate(study.distilled("cobra"), test, model)
    assert set(map(as_sentence, report.caveats)) <= set(study.caveats)
    printed = capsys.readouterr().out.partition("1 stored")[2]
    for shown in (printed, repr(study), study.markdown(), study.latex()):
        assert expected in " ".join(shown.split())
    assert table_rows(study).Caveats[0].startswith("1")


def test_a_caveat_is_stated_once_for_all_seeds_lines_and_datasets():
    names = np.array(["a", "b", "collapsed"])
    ignoring = [cobra.fairness(names, names[guesses]).collapse for guesses in ([1, 1, 2], [0, 0, 2], [0, 1, 1])]
    collapsing = [cobra.fairness(names, [name] * 3).collapse for name in names]
    runs = made_up(x=[1, 2, 3], y=[1, 2, 3]).assign(caveats=ignoring + collapsing, profile="smoke")
    runs.iloc[0, runs.columns.get_loc("caveats")] = "\n".join(ignoring)  # a run that trained three models
    study = cobra.Comparison(pd.concat([runs, runs[1:3].assign(dataset="jobs", caveats=[ignoring[0], ""])]))
    ignored, smoke, collapsed = study.caveats
    assert "never predicted" in ignored and ignored.endswith("10 on loans; and to x at IPC 10 (1 of 2 seeds) on jobs.")
    assert "has collapsed" in collapsed and collapsed.endswith("This applies to y at IPC 10 on loans.")
    assert "smoke" in smoke and "applies" not in smoke


def test_a_class_called_collapsed_is_no_collapse():
    data = rows(three_classes(240).assign(sign=["a", "b", "collapsed"] * 80))
    (run,) = cobra.compare(data, data, ["full"], runs=1, eval_network=NeverTheLast(), **SMOKE).runs.itertuples()
    assert "no gap: collapsed" in run.caveats and not run.collapsed


def test_a_sound_comparison_has_no_caveat(study):
    assert study.caveats == [] and "Caveat" not in study.markdown()


def test_a_warning_of_the_distillation_is_kept_for_the_lines_that_gave_it(pair):
    def worried(real, distance):
        warnings.warn("this target is a guess", stacklevel=1)
        return distance(real.barycenter())

    with pytest.warns(UserWarning, match="a guess"):
        cobra.compare(*pair, ["cobra", worried], 2, 1, **QUICK)
    study = cobra.compare(*pair, ["cobra", worried], 2, 1, eval_network=LogisticRegression(C=2), **QUICK)
    assert study.caveats == ["This target is a guess. This applies to worried at IPC 2."]


# What the table says


def test_the_table_names_what_it_rests_on(study):
    facts = ["signs", "sign (round, square)", "hour (day, night)", "logistic regression", "4,000 test", "profile=fast"]
    for shown in (study.markdown(), study.latex(), " ".join(repr(study).split())):
        assert [fact for fact in facts if fact not in shown] == []
        assert "For Vanilla and COBRA: backbone=probe, iterations=30." in shown


def test_images_remember_their_columns_through_a_split():
    images = [Image.new("RGB", (8, 8), (shade, 0, 0)) for shade in range(40)]
    frame = pd.DataFrame({"path": images, "kind": ["cat", "dog"] * 20, "home": list("iioo") * 10})
    data = cobra.GroupedImages.from_frame(frame, label="kind", group="home", size=8)
    text = cobra.compare(*data.split(0.3), ["random"], 1, 1, eval_steps=2, **SMOKE).markdown()
    assert "Label: kind (cat, dog). Groups: home (i, o). Model: convnet." in text and r"eval\_steps=2" in text


def test_each_score_has_the_mean_and_deviation_of_its_seeds(study, pair):
    test = pair[1]
    scores = []
    for seed in range(3):
        predictions = cobra.evaluate(study.distilled("cobra", seed=seed), test, seed=seed).predictions
        cells = {"label": test.labels.numpy(), "group": test.groups.numpy()}
        frame = MetricFrame(metrics=accuracy_score, y_true=cells["label"], y_pred=predictions, sensitive_features=cells)
        scores.append([frame.overall, frame.by_group.mean(), frame.by_group.min()])
    expected = [f"{100 * column.mean():.1f} ± {100 * column.std(ddof=1):.1f}" for column in np.transpose(scores)]
    line = table_rows(study).set_index("Objective").loc["COBRA"].str.strip("*")
    assert line[["Accuracy", "Mean cell", "Worst cell"]].tolist() == expected


@pytest.mark.filterwarnings("ignore:This report may mislead")
def test_the_row_for_guessing_is_scikit_learns_dummy():
    frame = three_classes(300).drop(range(0, 150, 3)).drop(range(1, 60, 3)).query("sign != 0 or hour == 'day'")
    data = rows(frame)
    report = cobra.evaluate(data, data, DummyClassifier(strategy="constant", constant=2))
    line = table_rows(cobra.compare(data, data, ["random"], 2, 1, device="cpu")).iloc[-1]
    expected = [report.accuracy, report.mean_group_accuracy, report.eod, report.worst_group_accuracy]
    assert line.Objective == "Always guess 2"
    assert line[["Accuracy", "Mean cell", "EOD", "Worst cell"]].tolist() == [f"{score:.1f}" for score in expected]


def made_up(**scores_by_objective):
    lines = [pd.DataFrame({"objective": name, "eod": eods}) for name, eods in scores_by_objective.items()]
    return pd.concat(line.assign(seed=line.index) for line in lines).assign(dataset="loans", ipc=10, status="done")


@pytest.mark.parametrize(
    ("results", "bold"),
    [
        (made_up(a=[53, 61, 69], b=[70, 54, 62]), []),
        (made_up(a=[10, 12, 15], b=[70, 64, 68]), ["a"]),
        (made_up(a=[10, 12], b=[70, 72]), []),
        (made_up(a=[10, 12, 15], b=[70, 64, 68], c=[16, 9, 14]), []),
        (made_up(a=[5, 5, 5], b=[5, 5, 5]), []),
        (made_up(a=[0, 0, 0], b=[70, 64, 68]).assign(collapsed=[True] * 3 + [False] * 3), []),
    ],
    ids=["61 and 62", "clear", "two seeds", "close runner-up", "tie", "collapsed"],
)
def test_a_lead_is_bold_only_if_an_interval_supports_it(results, bold):
    study = cobra.Comparison(results)
    table = table_rows(study)
    assert table.Objective[table.EOD.str.startswith("**")].tolist() == bold
    assert study.latex().count(r"\textbf") == repr(study).count("*") == len(bold)


def test_seeds_that_agree_on_nine_test_examples_prove_nothing(pair):
    test = rows(skewed(4000, seed=1).query("0.6 < shape < 1.4").groupby(["sign", "hour"]).head(3).head(9))
    study = cobra.compare(pair[0], test, ["vanilla", "cobra"], **QUICK)
    assert not table_rows(study).stack().str.contains(r"\*\*").any()
    with pytest.warns(UserWarning, match="test set"):
        assert study.best is None


@pytest.mark.parametrize("metric", METRICS)
def test_the_margin_over_test_sets_is_that_of_a_paired_bootstrap(metric):
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=6000)
    groups = np.where(rng.random(6000) < 0.85, labels, 1 - labels)
    difficulty = rng.random(6000)
    recalls = ([[0.95, 0.4], [0.7, 0.9]], [[0.9, 0.6], [0.8, 0.85]])
    correct = [difficulty + rng.normal(0, 0.1, 6000) < np.array(table)[labels, groups] for table in recalls]
    cells = [np.flatnonzero((labels == label) & (groups == group)) for label in (0, 1) for group in (0, 1)]

    def score(right, drawn):
        recall = np.array([right[cell].mean() for cell in drawn]).reshape(2, 2)
        figures = [right[np.concatenate(drawn)].mean(), recall.mean(), recall.min(), np.ptp(recall, axis=1).max()]
        return 100 * figures[METRICS.index(metric)]

    draws = ([rng.choice(cell, len(cell)) for cell in cells] for _ in range(600))
    leads = [score(correct[0], drawn) - score(correct[1], drawn) for drawn in draws]
    first, second = (Answers.from_text(Answers.of(labels, groups, right).as_text()) for right in correct)
    assert (first.weights(metric) * first.hits()).sum() == pytest.approx(score(correct[0], cells))
    assert sampling_margin([first], [second], metric) == pytest.approx(stats.norm.ppf(0.975) * np.std(leads), rel=0.1)


# The choice


def test_a_skewed_validation_split_does_not_fool_the_choice(study):
    accuracy = study.runs.groupby("objective").accuracy.mean()
    assert accuracy["vanilla"] > accuracy["cobra"]
    assert study.best.recipe.objective == "cobra" and study.verdict.startswith("Use COBRA at IPC 10.")
    assert study.ranking.objective.tolist() == ["cobra", "vanilla"]
    balanced = rows(skewed(4000, typical=0.5, seed=2))
    assert cobra.evaluate(study.best, balanced).accuracy > cobra.evaluate(study.distilled("vanilla"), balanced).accuracy


def test_two_equally_good_sets_still_give_a_choice(pair):
    def twin(real, distance):
        return distance(real.barycenter())

    small = cobra.distill(pair[0], **QUICK)
    study = cobra.compare(*pair, [small, cobra.distill(pair[0], objective=twin, start="balanced", **QUICK)])
    assert study.best is not None and "equally good" in study.verdict


@pytest.mark.parametrize(
    ("kept", "options", "why"),
    [
        ("shape == shape", {"runs": 2}, "runs=3"),
        ("shape == shape", {"budget": 0}, "did not run"),
        ("shape == shape", {"eval_network": DummyClassifier()}, "no better than guessing"),
        ("hour == 'day'", {}, "fairness is unknown"),
        ("sign == 'round' or hour == 'night'", {}, "no example for 1 cell"),
    ],
)
def test_where_the_data_cannot_decide_it_says_why(pair, kept, options, why):
    study = cobra.compare(pair[0], rows(skewed(4000, seed=1).query(kept)), ["vanilla", "cobra"], **options, **QUICK)
    with pytest.warns(UserWarning, match=why):
        assert study.best is None
    assert why in " ".join(repr(study).split())


# The set that was scored

STRETCH = [1.0]


def stretched(real, distance):
    return distance(STRETCH[0] * real.barycenter())


def test_a_later_change_to_a_global_or_the_data_leaves_the_scored_set():
    train = rows(skewed(400))
    study = cobra.compare(train, train, [stretched, "balanced"], 2, 1, store="store", **QUICK)
    scored = cobra.distill(train, 2, objective=stretched, **QUICK)
    try:
        STRETCH[0] = -1.0
        assert not torch.equal(cobra.distill(train, 2, objective=stretched, **QUICK).vectors, scored.vectors)
        found = study.distilled(stretched)
        assert torch.equal(found.vectors, scored.vectors) and found.recipe == scored.recipe
        shutil.rmtree("store")
        with pytest.raises(ValueError, match="changed since it was scored"):
            study.distilled(stretched)
    finally:
        STRETCH[0] = 1.0
    assert torch.equal(study.distilled(stretched).vectors, scored.vectors)

    assert study.distilled("balanced").is_real
    train.x["shape"] += 1
    with pytest.raises(ValueError, match="changed since it was scored"):
        study.distilled("balanced")


# Any grid


def test_a_grid_over_several_datasets_keeps_unlike_runs_apart(pair):
    datasets = [pair, (rows(skewed(300, seed=3), "other"),) * 2, (rows(skewed(500, seed=4), "other"),) * 2]
    settings = [{"overrides": {"iterations": 2}}, {"overrides": {"iterations": 5}}]
    settings.append({"overrides": {"iterations": 5}, "eval_network": LogisticRegression(C=0.5)})
    runs = [Run(data, ipc=2, seed=seed, **own) for data in datasets for own in settings for seed in range(2)]
    results = run_all(runs, "store", device="cpu")
    study = cobra.Comparison(pd.concat([results, results[:5]]), "store")

    table = table_rows(study).query("Seeds != ''")
    pairs = results.accuracy.to_numpy().reshape(9, 2)
    assert table.Accuracy.tolist() == [f"{pair.mean():.1f} ± {pair.std(ddof=1):.1f}" for pair in pairs]
    assert table.Objective.iloc[2] == "COBRA, model=LogisticRegression(C=0.5), iterations=5"
    assert table.Data.nunique() == 4 and "paper" not in study.markdown()
    assert len(study.verdict.splitlines()) == 3 and len(study.save("out")) == 5
    assert "iterations=5" in compiled(study.latex())

    with pytest.raises(ValueError, match="Several sets match"):
        study.distilled("cobra", dataset="signs")
    assert study.distilled("cobra", dataset="signs", overrides={"iterations": 2}).recipe.iterations == 2
    with pytest.warns(UserWarning, match="3 datasets"):
        assert study.best is None
    with pytest.raises(ValueError, match="store that run_all used"):
        cobra.Comparison(results).distilled("cobra", key=results.key[0])


def test_variants_and_measures_get_their_own_rows_and_columns(digits):
    size = Measure("size", lambda model, *_: {"weights": sum(p.numel() for p in model.parameters())})
    data = digits[0].subset(slice(300)), digits[1].subset(slice(100))
    variants = ["", "discrepancy=l1", "noise=0.5"]
    runs = [Run(data, ipc=1, profile="smoke", variant=variant, measure=size) for variant in variants]
    results = run_all(runs, device="cpu")
    table = table_rows(cobra.Comparison(results)).query("Seeds != ''")
    assert table.Data.tolist() == ["cmnist-fg", "", "cmnist-fg, noise=0.5"]
    assert table.Objective.tolist() == ["COBRA", "COBRA, discrepancy=l1", "COBRA"]
    assert set(table.weights) == {f"{results.weights[0]:,.1f}"}


def test_rows_from_a_file_or_the_ledger_say_what_they_lack(study):
    from_file = cobra.Comparison(pd.read_csv(study.save("out")[0]))
    assert table_rows(from_file).EOD.str.strip("*").equals(table_rows(study).EOD.str.strip("*"))
    ours = cobra.Comparison(published().query("profile == 'best'"))
    for other in (from_file, ours):
        assert "cover only the choice of seeds" in other.caveats[0]
    assert "CIFAR10-S" in compiled(ours.latex())


@pytest.mark.parametrize("wrong", [[Run("adult")], pd.DataFrame({"a": [1]}), made_up(a=[1])[:0]], ids=type)
def test_what_is_no_table_of_results_is_refused(wrong):
    with pytest.raises(ValueError, match="run_all"):
        cobra.Comparison(wrong)


# Finished sets


@pytest.fixture(scope="module")
def images(digits):
    return digits[0].subset(slice(400)), digits[1].subset(slice(200))


def foreign(train, seed, **options):
    small = cobra.distill(train, 2, objective="random", seed=seed, **SMOKE)
    labels = 0.9 * torch.eye(10)[small.labels] + 0.01
    return cobra.Distilled.from_tensors(small.pictures(), labels, train.class_names, **options)


def test_a_finished_set_is_scored_as_ours_of_its_size(images, capsys):
    train, test = images
    theirs, other = foreign(train, 0, source="FRePo", profile="paper"), foreign(train, 1, source="FRePo")
    for _ in range(2):
        study = cobra.compare(train, test, ["cobra", theirs, other], runs=2, iterations=1, eval_steps=6, **SMOKE)
    assert "6 stored, 0 to do" in capsys.readouterr().out
    assert table_rows(study).Objective[:3].tolist() == ["COBRA", "FRePo", "FRePo (2)"] and set(study.runs.ipc) == {2}
    assert any("same finished set" in caveat for caveat in study.caveats)

    as_ours = foreign(train, 0, mean=train.mean, std=train.std)
    assert theirs.mean != train.mean
    expected = cobra.evaluate(as_ours, test, seed=1, eval_steps=6, **SMOKE).accuracy
    assert study.runs.accuracy[3] == expected
    theirs.images.zero_()
    found = study.distilled(theirs, seed=1)
    assert torch.allclose(found.images, as_ours.images, atol=1e-6) and found.source == "FRePo"
    assert cobra.evaluate(found, test, seed=1, device="cpu").accuracy == expected


def test_a_tools_sets_of_several_seeds_share_a_line(images):
    runs = [Run(images, objective=foreign(images[0], seed), seed=seed, profile="smoke") for seed in range(2)]
    study = cobra.Comparison(run_all(runs, device="cpu"))
    assert table_rows(study).Seeds[0].startswith("2") and "same finished set" not in study.markdown()


def test_a_finished_set_is_scored_anew_under_another_encoder(images):
    theirs = foreign(images[0], 0)
    for side in (4, 8):
        encoder = torch.nn.Sequential(torch.nn.AvgPool2d(side), torch.nn.Flatten())
        study = cobra.compare(*images, [theirs], runs=1, encoder=encoder, **SMOKE)
        assert study.runs.accuracy[0] == cobra.evaluate(theirs, images[1], encoder=encoder, device="cpu").accuracy


def test_every_line_is_scored_with_the_same_crop(images):
    timm = pytest.importorskip("timm")
    torch.manual_seed(0)
    encoder = timm.create_model("test_resnet", pretrained_cfg_overlay={"input_size": (3, 32, 32), "crop_pct": 0.6})
    train, test = images
    theirs = foreign(train, 0)
    study = cobra.compare(train, test, [theirs, "balanced", "full"], runs=1, encoder=encoder, crop=False, **SMOKE)
    for learnt_from, accuracy in zip([theirs, study.distilled("balanced"), train], study.runs.accuracy):
        whole, cropped = (cobra.evaluate(learnt_from, test, encoder=encoder, crop=crop) for crop in (False, True))
        assert accuracy == whole.accuracy != cropped.accuracy


def test_a_finished_set_comes_back_with_a_true_recipe(images):
    theirs = foreign(images[0], 0)
    encoder = torch.nn.Sequential(torch.nn.AvgPool2d(4), torch.nn.Flatten())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This recipe is labelled")
        probed = cobra.compare(*images, [theirs], runs=1, encoder=encoder, **SMOKE).distilled(theirs)
        trained = cobra.compare(*images, [theirs], runs=1, eval_epochs=1, **SMOKE).distilled(theirs)
    assert probed.recipe == theirs.recipe  # a probe has no settings for a network to pass on
    assert (trained.recipe.profile, trained.recipe.eval_epochs) == ("smoke", 1)
    with pytest.raises(ValueError, match="made for the encoder custom:Sequential"):
        cobra.compare(*images, [cobra.distill(images[0], 1, encoder=encoder, **SMOKE)], **SMOKE)


def test_finished_real_rows_stay_off_the_disk_and_other_rows_are_stored_once(pair, capsys):
    real, distilled = cobra.distill(pair[0], 2, objective="balanced"), cobra.distill(pair[0], 2, **QUICK)
    for _ in range(2):
        study = cobra.compare(*pair, [real, distilled], runs=1, device="cpu")
    assert "2 stored" in capsys.readouterr().out and len(list(Path().rglob("*.safetensors"))) == 1
    assert study.distilled(real).x.equals(real.x)


def test_a_finished_set_that_does_not_fit_is_refused_before_any_work(images, pair):
    small = cobra.Distilled.from_tensors(torch.rand(10, 3, 8, 8), images[0].class_names)
    for data, message in [(images, "finished set .* shape"), (pair, "DistilledVectors")]:
        with pytest.raises(ValueError, match=message):
            cobra.compare(*data, ["cobra", small], **SMOKE)
    assert not Path("runs").exists()


# Files


@pytest.mark.filterwarnings("ignore:Glyph")
def test_the_page_stands_alone_and_a_users_text_stays_text():
    frame = skewed(200).replace({"round": ODD, "day": f"[{ODD}"})
    data = cobra.GroupedVectors.from_frame(frame.rename(columns={"sign": f"*{ODD}"}), f"*{ODD}", "hour", name=ODD)
    data.note = ODD
    study = cobra.compare(data, data, ["vanilla", "cobra"], 2, 1, **QUICK)
    csv, md, tex, _, html = study.save("out")

    page = Page(html.read_text(encoding="utf-8"))
    assert len(page.pictures) == 2 and "b" not in page.tags
    for text in [*study.caveats, study.verdict, f"Always guess {ODD}", "iterations=30"]:
        assert text in page.text
    rendered = Page(markdown(md.read_text(encoding="utf-8"), extensions=["tables"]))
    assert f"Always guess {ODD}" in rendered.text.replace("\\$", "$")  # which needs an extension for mathematics
    assert "b" not in rendered.tags and rendered.tags.count("td") == 3 * 10 + 7
    assert not pd.read_csv(csv).select_dtypes(exclude="number").stack().astype(str).str.startswith("=").any()
    assert re.search(r"b & 50% \$x.\$ #1 < ?b ?>.*U\+7537", compiled(tex.read_text(encoding="utf-8")))


def test_many_caveats_run_over_the_page_and_none_is_lost():
    results = made_up(a=[1, 2, 3]).assign(caveats="\n".join(f"doubt number {number} here" for number in range(90)))
    assert "Doubt number 89" in compiled(cobra.Comparison(results).latex())


def test_three_files_in_turn_each_keep_their_table_and_their_sets():
    def run(name, *options):
        arguments = ["--table", "--label", "sign", "--group", "hour", "--objectives", "cobra", "--ipc", "2"]
        assert (
            main(["compare", name, *arguments, "--profile", "smoke", "--device", "cpu", "--runs", "1", *options]) == 0
        )

    folders = [Path("comparison"), Path("comparison/comparison2"), Path("comparison/comparison3")]
    for number in range(3):
        skewed(200).rename(columns={"shape": f"shape{number}"}).to_csv(f"file{number}.csv", index=False)
        run(f"file{number}.csv")
    run("file1.csv", "--runs", "2")  # which holds all the earlier runs of that file, and so replaces them
    for number, folder in enumerate(folders):
        assert pd.read_csv(folder / "comparison.csv").dataset.tolist() == [f"file{number}"] * (1 + (number == 1))
        assert f"file{number}" in (folder / "comparison.html").read_text(encoding="utf-8")
        assert f"shape{number}" in pd.read_csv(folder / "cobra_ipc2.csv")
    assert len(list(Path().rglob("comparison.csv"))) == 3


def test_a_file_of_the_users_with_our_name_is_left_alone(study):
    Path("comparison.csv").write_text("age,sex\n30,f\n")
    assert {path.parent.name for path in study.save(".")} == {"comparison2"}
    assert Path("comparison.csv").read_text() == "age,sex\n30,f\n"


def test_a_table_of_ones_own_needs_no_number_and_gets_nothing_of_the_papers():
    grid = {"datasets": ["adult"], "backbones": ["probe"], "ipc": [2]}
    mine = PaperTable("mine", "Mine", grid, table={}, picture="dots")
    assert mine.run({"datasets": "adult", "backbones": "probe", **SMOKE}).figure
    (path,) = Path().rglob("mine*.md")
    assert "Always guess" in path.read_text() and "paper" not in path.read_text()


def test_an_erratic_set_far_behind_does_not_prevent_a_choice(study):
    runs = study.runs.copy()
    runs.loc[runs.objective == "vanilla", "mean_group_accuracy"] = [50, 62, 75]
    assert cobra.Comparison(runs).verdict.startswith("Use COBRA")
    runs.loc[runs.objective == "vanilla", "mean_group_accuracy"] = [50, 62, 90]
    assert "more runs would help" in cobra.Comparison(runs).verdict


def test_scores_on_the_training_data_are_marked(pair):
    assert "is the training set" in cobra.compare(pair[0], pair[0], ["random"], runs=1, device="cpu").caveats[0]


def test_an_objective_is_run_again_when_a_file_that_it_imports_changes(pair, tmp_path, monkeypatch):
    def imports(real, distance):
        from my_stretch import STRETCH

        return distance(STRETCH * real.barycenter())

    monkeypatch.syspath_prepend(tmp_path)
    for stretch in ("1.0", "-1.00"):
        Path("my_stretch.py").write_text(f"STRETCH = {stretch}")
        study = cobra.compare(*pair, [imports], runs=1, **QUICK)
        truth = cobra.evaluate(cobra.distill(pair[0], objective=imports, **QUICK), pair[1])
        del sys.modules["my_stretch"]
        assert study.runs.accuracy.item() == truth.accuracy


@pytest.mark.filterwarnings("ignore:Glyph")
def test_a_saved_report_stands_alone_and_replaces_no_other():
    data = rows(skewed(200).replace({"round": ODD, "day": f"[{ODD}"}), ODD)
    small = cobra.distill(data, 2, **QUICK)
    report = cobra.evaluate(small, data, LogisticRegression(C=0.5))
    path = report.save("out")
    page = Page(path.read_text(encoding="utf-8"))
    low, high = report.interval("eod")
    wanted = [ODD, "iterations=30", "C=0.5", "200 rows", "Groups: hour", *map(as_sentence, report.caveats)]
    assert report.caveats and [text for text in wanted if text not in page.text] == []
    assert f"EOD {report.eod:.1f} {low:.1f} {high:.1f}" in " ".join(page.text.split())
    assert len(page.pictures) == 1 and "b" not in page.tags

    other = cobra.fairness([0, 0, 0, 1], [0, 1, 1, 1])
    assert [report.save("out"), other.save("out")] == [path, path.with_name("report2.html")]
    text = " ".join(Page(other.save("out").read_text(encoding="utf-8")).text.split())
    assert "Fairness is unknown" in text and "commonest class 75.0" in text and "EOD" not in text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("as_grid", [False, True])
def test_without_groups_a_comparison_gives_accuracy_and_says_what_it_estimated(as_grid):
    data = [cobra.GroupedVectors(frame[["shape", "light"]], frame.sign, None) for frame in (skewed(400), skewed(100))]
    if as_grid:
        runs = [Run(tuple(data), objective=name, profile="smoke") for name in ("vanilla", "cobra")]
        study = cobra.Comparison(run_all(runs, device="cpu"))
    else:
        study = cobra.compare(*data, ["vanilla", "cobra"], runs=1, **SMOKE)
    assert list(table_rows(study))[4:] == ["Accuracy", "Caveats"]
    (estimated,) = (caveat for caveat in study.caveats if "estimated" in caveat)
    assert estimated.endswith("This applies to COBRA at IPC 10.")
    page = Page(study.save("out")[-1].read_text(encoding="utf-8"))
    assert "Fairness is unknown" in page.text and len(page.pictures) == 1 and study.best is None


@pytest.mark.filterwarnings("ignore")
def test_a_finished_set_says_that_its_groups_were_estimated(images):
    train, test = images
    ours = cobra.distill(train.replace(groups=None), 2, **SMOKE)
    theirs = foreign(train, 0)
    study = cobra.compare(train, test, [ours, theirs], runs=1, **SMOKE)
    (estimated,) = (caveat for caveat in study.caveats if "estimated" in caveat)
    assert "400 training examples" in estimated and estimated.endswith("to finished cobra at IPC 2.")

    ours.save_images("ours")
    theirs.save_images("theirs")
    assert "inferred for 400 real images" in Path("ours/README.md").read_text()
    assert not re.search("inferred|seed was", Path("theirs/README.md").read_text())


def test_the_row_for_guessing_spells_its_class_as_the_training_data_does():
    test = skewed(101, seed=1)
    study = cobra.compare(rows(skewed(100)), rows(test.assign(sign=test.sign + ".")), ["full"], runs=1, **SMOKE)
    assert table_rows(study).Objective.iloc[-1] == "Always guess round"


def test_the_ranking_tells_apart_lines_of_one_objective():
    runs = made_up(cobra=[1, 2, 3])
    runs = pd.concat(runs.assign(backbone=name, mean_group_accuracy=score) for name, score in [("dm", 1), ("dc", 2)])
    assert cobra.Comparison(runs).ranking.name.tolist() == ["COBRA, backbone=dc", "COBRA, backbone=dm"]


@pytest.mark.filterwarnings("ignore")
def test_rows_that_rest_on_estimated_groups_say_so_on_every_page(pair):
    frame = skewed(400)
    bare = cobra.GroupedVectors(frame[["shape", "light"]], frame.sign, None)
    train = cobra.estimate_groups(bare)
    test = pair[1]
    cobra.distill(bare, 2, **SMOKE).save("rows.safetensors")
    small = cobra.DistilledVectors.load("rows.safetensors")
    said = "groups of 400 training examples were estimated"
    for report in (cobra.evaluate(small, test), cobra.evaluate(train, test, eval_weights="cells")):
        assert said in report.save("out").read_text()
    for blind in (train, cobra.distill(train, 2, objective="vanilla", **SMOKE)):
        assert said not in cobra.evaluate(blind, test).save("out").read_text()
    assert said in cobra.compare(train, test, [small], runs=1, **SMOKE).markdown()
    with pytest.raises(ValueError, match="estimate_groups"):
        cobra.evaluate(bare, test, eval_weights="cells")
