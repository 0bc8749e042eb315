"""The figures in the README and on the report's first page are the ledger's."""

import re
from pathlib import Path

import figures
import pytest
import summaries
from scipy import stats

from cobra.experiments import Run
from cobra.experiments.reporting.labels import label
from cobra.runs.rows import frame_of

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def numbers_in(text):
    return [float(found) for found in re.findall(r"[+-]?\d+\.\d", text)]


def test_the_readme_and_the_report_have_the_ledgers_figures():
    for path, text in figures.pages_with_figures().items():
        assert path.read_text(encoding="utf-8") == text and "C-MNIST" in text, "Run `make figures`."
    assert len(README.split()) <= 900


@pytest.mark.parametrize("dataset", map(label, summaries.DATASETS))
def test_the_readme_rounds_as_table_1_does(dataset):
    def line_of_table1(profile):
        table = (ROOT / f"paper_figures/published/{profile}/table1.md").read_text(encoding="utf-8")
        return numbers_in(re.search(rf"{dataset} \| 10 \| DM \| this package.*", table)[0])

    _, *under_paper, _, fast, _, _ = re.search(rf"^\|({dataset}\|.*)", README, re.MULTILINE)[1].split("|")
    assert len(under_paper) == 3 and set(numbers_in(" ".join(under_paper))) <= set(line_of_table1("paper"))
    assert set(numbers_in(fast)) <= set(line_of_table1("fast"))


def test_a_datasets_lead_uses_only_paired_seeds_and_has_an_interval_from_three_pairs():
    def said(**eods):
        scores = [(name, seed, eod) for name, values in eods.items() for seed, eod in enumerate(values)]
        runs = [Run("cfmnist-bg", objective=name, seed=seed, profile="paper") for name, seed, _ in scores]
        return summaries.lead_over_fairdd(frame_of(runs, [{"eod": eod} for *_, eod in scores]), "cfmnist-bg")

    assert numbers_in(said(fairdd=[40.0])) == []
    assert numbers_in(said(fairdd=[40.0, 99.0], cobra=[43.0])) == [-3]
    expected = [20 / 3, *stats.ttest_1samp([7, 4, 9], 0).confidence_interval()]
    assert numbers_in(said(fairdd=[40.0, 41.0, 42.0], cobra=[33.0, 37.0, 33.0])) == pytest.approx(expected, abs=0.05)


def test_the_verdict_on_fairdd_has_scipys_interval_over_the_datasets_under_paper():
    eod = summaries.dm_runs("paper").pivot_table("eod", ["dataset", "seed"], "objective")
    leads = (eod.fairdd - eod.cobra).dropna().groupby("dataset").mean()
    (line,) = re.findall(r"^.*fairer than FairDD.*$", README, re.MULTILINE)
    expected = [leads.mean(), *stats.ttest_1samp(leads, 0).confidence_interval()]
    assert len(leads) == len(summaries.DATASETS) and numbers_in(line)[:3] == pytest.approx(expected, abs=0.051)
