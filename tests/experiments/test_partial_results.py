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


@pytest.mark.parametrize(("eods", "bold"), [((30, 20, 5), ["COBRA"]), ((20, 30, 5), ["Vanilla"]), ((100, 100, 5), [])])
def test_the_fairest_objective_is_bold_and_the_full_data_does_not_compete(eods, bold):
    runs = [Run("cifar10s", objective=name, profile="smoke") for name in ("vanilla", "cobra", "full")]
    table = table_of(1, "A table", done(runs).assign(eod=eods))
    assert [column for row, column in table.grid.attrs["bold"] if row == 0] == bold
    assert table.markdown().count("**71.0") == table.latex().count(r"\textbf{71.0") == len(bold)
