"""A table or a picture with cells missing must not be misread."""

import numpy as np
import pandas as pd
import pytest

from cobra.experiments.reporting.cells import cells_of
from cobra.experiments.reporting.labels import label
from cobra.experiments.reporting.plots import across
from cobra.experiments.reporting.tables import table_of, tabled
from cobra.runs.rows import frame_of
from cobra.runs.run import Run

SCORES = {"accuracy": 71.0, "eod": 13.0}


def done(runs):
    return frame_of(runs, [{"status": "done", **SCORES} for _ in runs])


@pytest.mark.parametrize("seed", range(6))
def test_a_cell_has_its_metrics_in_the_order_of_the_note(seed):
    # No smoke run is ever published, so these made-up scores get no mark for differing from the ledger.
    cells = cells_of(1, done([Run("cifar10s", objective=name, profile="smoke") for name in ("vanilla", "cobra")]))
    cells = cells[cells.value.notna()].sample(3, random_state=seed)  # shuffled, and one metric is missing
    table = tabled("A table", cells, ["dataset"], ["objective"], "")
    first, second = sorted(SCORES, key=lambda metric: table.note.index(label(metric)))
    for objective, own in cells.groupby("objective"):
        shown = {metric: f"{SCORES[metric]:.1f}" if metric in set(own.metric) else "-" for metric in SCORES}
        assert table.grid[label(objective)][0] == f"{shown[first]} ({shown[second]})".removesuffix(" (-)")


@pytest.mark.parametrize("number", [16, 17])
def test_one_run_is_not_drawn_as_a_whole_sweep(number):
    runs = [Run("cifar10s", objective=name, profile="paper") for name in ("vanilla", "cobra")]
    swept = Run("cifar10s", profile="paper", variant="noise=0.5" if number == 16 else "known=0.5")
    results = pd.concat([done(runs), frame_of([swept], [{"status": "not run"}])], ignore_index=True)
    (ax,) = (ax for ax in across(cells_of(number, results, ["eod"])).axes if "CIFAR10-S" in ax.get_title())
    ours = [line for line in ax.lines if np.all(np.asarray(line.get_ydata(), float) == SCORES["eod"])]
    assert sorted(len(line.get_xdata()) for line in ours if len(line.get_xdata())) == [1, 2]  # COBRA, vanilla's level


@pytest.mark.parametrize(
    ("vanilla", "cobra", "bold"),
    [
        ([30, 31, 32], [20, 21, 22], ["COBRA"]),
        ([20, 21, 22], [30, 31, 32], ["Vanilla"]),
        ([100] * 3, [100] * 3, []),
        ([54, 62, 70], [53, 61, 69], []),
        ([90, 91], [20, 21], []),
    ],
)
def test_the_fairest_objective_is_bold_if_its_lead_is_clear_and_the_full_data_does_not_compete(vanilla, cobra, bold):
    seeds = range(len(cobra))
    names = ("vanilla", "cobra", "full")
    runs = [Run("cifar10s", objective=name, seed=seed, profile="smoke") for name in names for seed in seeds]
    table = table_of(1, "A table", done(runs).assign(eod=[*vanilla, *cobra, *seeds]))
    assert [column for row, column in table.grid.attrs["bold"] if row == 0] == bold
    assert table.markdown().count("**71.0") == table.latex().count(r"\textbf{71.0") == len(bold)


def test_a_table_names_its_overrides_and_averages_no_unlike_runs():
    runs = [Run("cifar10s", overrides={"iterations": 25})]
    assert "all were changed by iterations=25" in table_of(1, "A table", done(runs)).note
    table = table_of(1, "A table", done([*runs, Run("cifar10s", profile="fast")]).assign(accuracy=[10.0, 30.0]))
    yours = table.grid[table.grid.Source.str.startswith("yours")]
    assert yours.Variant.tolist() == ["iterations 25", ""] and yours.COBRA.str[:4].tolist() == ["10.0", "30.0"]
    assert "some were changed by iterations=25" in table.note
