"""The rule behind the scoreboard, on simulated results."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cobra.experiments import scoreboard
from cobra.experiments.reporting import verdicts
from cobra.experiments.reporting.claims import CLAIMS
from cobra.experiments.reporting.intervals import trials
from cobra.experiments.reporting.paper import paper_numbers
from cobra.runs.run import CELL


def claim_of(text):
    (claim,) = (claim for claim in CLAIMS if claim.text == text)
    return claim


def grid_of(table, seeds):
    cells = paper_numbers(table).query("variant not in ['network=mean', 'network=std']")[CELL].drop_duplicates()
    return cells.merge(pd.DataFrame({"seed": range(seeds)}), how="cross").assign(profile="paper", status="done")


def share_that_holds(claim, seeds, effect, worlds=100, by_dataset=0):
    """Each world draws a score for each run. Runs on one set share noise, and each dataset may favour a side."""
    rng, runs = np.random.default_rng(0), verdicts.with_variant_parts(grid_of(claim.tables[0], seeds))
    pairs = verdicts.pairs_of(claim, runs.assign(score=np.arange(len(runs))))
    own_set = runs.variant.where(runs.kind != "network", "")
    sets = runs.assign(variant=own_set).groupby([*CELL, "seed"], dropna=False).ngroup()
    spread = rng.uniform(1, 8, len(runs))
    held = 0
    for _ in range(worlds):
        scores = spread * (rng.normal(size=len(runs))[sets] + 0.3 * rng.normal(size=len(runs)))
        leads = scores[pairs.score_higher] - scores[pairs.score] + effect - claim.slack
        leads += rng.normal(0, by_dataset, 7)[pd.factorize(pairs.dataset)[0]]
        held += verdicts.verdict(claim, trials(pairs.assign(lead=leads), verdicts.shared_columns(claim))) == "holds"
    return held / worlds


@pytest.mark.parametrize("seeds", [1, 3])
@pytest.mark.parametrize(
    "text",
    [
        "COBRA is fairer than vanilla",
        "Vanilla distillation can be less fair than the full data",  # one run stands against twelve
        "COBRA is fairer than vanilla across networks",  # three networks share a set
        "With noisy groups COBRA is fairer than vanilla",  # one run stands against four
        "Other discrepancies give no robust gain",
    ],
)
def test_with_no_effect_a_claim_holds_at_most_one_time_in_twenty(text, seeds):
    assert share_that_holds(claim_of(text), seeds, effect=0) <= 0.05


def test_a_true_effect_is_found():
    assert share_that_holds(claim_of("With noisy groups COBRA is fairer than vanilla"), 3, effect=15, worlds=50) > 0.9


def test_the_interval_is_scipys_and_one_pair_decides_nothing(tmp_path):
    runs = grid_of(6, 3).query("dataset == 'cifar10s'").assign(eod=[40, 45, 43, 30, 31, 35], finished="today")
    row = verdicts.verdicts_on([claim_of("COBRA is fairer than vanilla with MTT")], runs).iloc[0]
    low, high = stats.ttest_rel(runs.eod[:3], runs.eod[3:]).confidence_interval()
    assert row[["Verdict", "95% interval", "Trials", "Pairs run"]].tolist() == [
        "holds",
        f"{low:+.1f} to {high:+.1f}",
        "3",
        "1 of 2",
    ]
    runs[runs.seed == 0].to_csv(tmp_path / "table6.csv")
    assert scoreboard(tmp_path).query("Table == '6'").Verdict.item() == "undecided"


def test_the_scoreboard_never_mixes_sources(tmp_path):
    runs = grid_of(6, 3).query("dataset == 'cifar10s'").assign(eod=[40, 45, 43, 30, 31, 35], measure="fairness")
    runs.assign(status="published").to_csv(tmp_path / "table6.csv")
    assert scoreboard(tmp_path).query("Table == '6'").Trials.item() == "3"
    runs[runs.seed > 0].drop(columns="measure").to_csv(tmp_path / "table6_old.csv")
    assert scoreboard(tmp_path).query("Table == '6'").Trials.item() == "2"
    runs[runs.seed == 0].to_csv(tmp_path / "table6_new.csv")
    assert scoreboard(tmp_path).query("Table == '6'").Trials.item() == "1"


@pytest.mark.parametrize("claim", [claim for claim in CLAIMS if claim.tables[0] in (2, 3, 4, 16, 17, 18, 19)])
def test_the_plain_runs_alone_say_nothing_of_an_ablation(claim):
    runs = verdicts.with_variant_parts(grid_of(claim.tables[0], seeds=3)).assign(score=0.0)
    assert len(verdicts.pairs_of(claim, runs))
    assert verdicts.pairs_of(claim, runs[runs.kind == ""]).empty


@pytest.mark.parametrize("measure", ["fairness", "residuals", "tsne"])
def test_fairdd_is_never_judged_against_the_same_computation(measure):
    runs = grid_of(1, seeds=1).query("backbone == 'dm'").assign(profile="fast", measure=measure, eod=10.0)
    claim = claim_of("COBRA is fairer than FairDD")
    assert verdicts.verdicts_on([claim], runs).Verdict.item() == "not run"
    assert verdicts.verdicts_on([claim], runs.assign(backbone="dc", measure="fairness")).Verdict.item() == "undecided"


@pytest.mark.parametrize("text", ["COBRA is fairer than vanilla", "With noisy groups COBRA is fairer than vanilla"])
def test_cells_that_share_a_dataset_do_not_count_as_independent(text):
    assert share_that_holds(claim_of(text), seeds=3, effect=0, worlds=200, by_dataset=10) <= 0.05


@pytest.mark.parametrize(
    ("leads", "expected"),
    [
        ([8, 9, 10], ("holds", "compatible", "yes")),
        ([20, 21, 22], ("holds", "larger", "yes")),
        ([2, 2.5, 3], ("holds", "smaller", "in part")),
        ([-1, 0, 1], ("undecided", "smaller", "no")),
        ([-9, -8, -7], ("does not hold", "smaller", "no")),
        ([-10, 5, 20], ("undecided", "compatible", "undecided")),
    ],
)
def test_direction_and_size_are_judged_apart(leads, expected):
    runs = grid_of(6, 3).query("dataset == 'cifar10s'").assign(eod=[40, 40, 40, *(40 - lead for lead in leads)])
    row = verdicts.verdicts_on([claim_of("COBRA is fairer than vanilla with MTT")], runs).iloc[0]
    assert (row.Paper, row.Profile) == ("+9.0", "paper") and (row.Verdict, row.Size, row.Reproduces) == expected
