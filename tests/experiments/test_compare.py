"""`compare`, from Python and from a shell."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy import stats

import cobra
from cobra.__main__ import main

pytestmark = pytest.mark.filterwarnings("ignore:This report is incomplete")
SMOKE = {"profile": "smoke", "device": "cpu"}


def mine(real, distance):
    return distance(real.mean(real.uniform))


@pytest.fixture(scope="module")
def pair(digits):
    return digits[0].subset(slice(400)), digits[1].subset(slice(300))


@pytest.fixture(scope="module")
def study(pair, tmp_path_factory):
    objectives = ["vanilla", "balanced", mine, "full"]
    return cobra.compare(*pair, objectives, [1, 2], store=tmp_path_factory.mktemp("store"), iterations=3, **SMOKE)


def test_each_row_and_each_set_is_what_the_library_gives(study, pair):
    assert study.runs.groupby("objective").size().to_dict() == {"balanced": 6, "full": 3, "mine": 6, "vanilla": 6}
    small = cobra.distill(pair[0], 2, objective=mine, seed=1, iterations=3, **SMOKE)
    row = study.runs.query("objective == 'mine' and ipc == 2 and seed == 1")
    assert row.accuracy.item() == cobra.evaluate(small, pair[1], seed=1).accuracy
    assert all(torch.equal(study.distilled(name, 2, 1).images, small.images) for name in ("mine", mine))


def test_its_intervals_hold_scipys_paired_ones(study):
    before, after = (study.runs.query("objective == @name and ipc == 2").accuracy for name in ("vanilla", "mine"))
    over_seeds = stats.ttest_rel(after, before).confidence_interval()
    shown = re.search(r"\| 2 \| mine \| Vanilla \| (\S+) \((\S+) to (\S+)\)", study._repr_markdown_())
    mean, low, high = map(float, shown.groups())
    assert mean == pytest.approx(after.mean() - before.mean(), abs=0.051)
    assert low < over_seeds.low and over_seeds.high < high


@pytest.mark.parametrize("wrong", [("mine",), ("mine", 3), ("mine", 1, 9), ("full", 1), (len, 1)], ids=str)
def test_asking_for_a_set_that_is_not_there_names_those_that_are(study, wrong):
    with pytest.raises(ValueError, match="Accepted"):
        study.distilled(*wrong)


def test_a_users_text_stays_text_in_every_file(pair, tmp_path):
    def odd(real, distance):
        return mine(real, distance)

    odd.__name__ = "=_a|$b^{%"
    study = cobra.compare(pair[0].replace(name="=1+1"), pair[1], odd, 1, 1, store=tmp_path, **SMOKE)
    csv, markdown, latex, picture, _ = study.save(tmp_path / "out")
    assert pd.read_csv(csv).loc[0, ["dataset", "objective"]].tolist() == ["'=1+1", "'=_a|$b^{%"]
    assert r"=\_a\|\$b^{%" in markdown.read_text() and Image.open(picture).width > 400
    if shutil.which("pdflatex"):
        page = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{comparison}\end{document}"
        assert subprocess.run(["pdflatex", "-halt-on-error", page], cwd=latex.parent).returncode == 0


def test_a_failure_a_collapse_and_a_spent_budget_all_show(pair, tmp_path):
    def broken(real, distance):
        raise KeyError("oops")

    def constant():
        layer = torch.nn.Linear(3072, 10).requires_grad_(False)
        layer.weight.zero_(), layer.bias.copy_(1e4 * (torch.arange(10) == 0))
        return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(3072, 3072, bias=False), layer)

    with pytest.warns(UserWarning, match="1 of 2 runs failed.*oops"):
        study = cobra.compare(*pair, ["random", broken], 1, 1, eval_network=constant, store=tmp_path, **SMOKE)
    assert "1 collapsed" in repr(study) and "1 failed" in repr(study)
    unrun = cobra.compare(*pair, store=tmp_path, budget=0, **SMOKE)
    assert "3 not run" in repr(unrun) and len(unrun.save(tmp_path / "out")) == 5
    with pytest.raises(ValueError, match="Call compare again"):
        unrun.distilled("cobra")


@pytest.mark.parametrize(
    "wrong", [{"objectives": []}, {"objectives": ["fair"]}, {"ipc": 0}, {"runs": 0}, {"iteratons": 5}], ids=str
)
def test_a_wrong_argument_stops_before_any_work(pair, wrong, tmp_path):
    with pytest.raises(ValueError):
        cobra.compare(*pair, store=tmp_path / "store", **SMOKE, **wrong)
    assert not (tmp_path / "store").exists()


def test_a_folder_and_its_csv_give_one_result_from_a_shell(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, rows = np.random.default_rng(0), ["file;kind;light"]
    for path in (f"photos/{kind}/{light}/{n}.png" for kind in "ab" for light in ("day", "night") for n in range(6)):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)).save(path)
        rows.append(";".join([path, *path.split("/")[1:3]]))
    (tmp_path / "photos.csv").write_text("\n".join(rows))
    small = ["--size", "8", "--ipc", "1", "--runs", "1", "--profile", "smoke", "--device", "cpu"]
    columns = ["--image", "file", "--label", "kind", "--group", "light"]
    assert main(["compare", "photos", *small]) == 0
    assert main(["compare", "photos.csv", *small, *columns, "--out-dir", "b"]) == 0
    assert "4 stored, 0 to do" in capsys.readouterr().out
    assert cobra.Distilled.load("comparison/cobra_ipc1.safetensors").class_names == ["a", "b"]
    assert main(["compare", "nowhere"]) == main(["compare", "photos", *columns]) == 2
