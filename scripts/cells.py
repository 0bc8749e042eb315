"""Run the cells that the ledger lacks, with the most wanted first, and add each one as it ends: `make cells`.

Timings are left out, because they need an idle machine. For those, run Tables 14 and 15 and then `make ledger`.
"""

import argparse
from dataclasses import replace

from ledger import publish

from cobra.experiments import Run, run_all
from cobra.experiments.reporting.ledger import is_published
from cobra.paper.queue import queue
from cobra.paper.report import cells_in, paper_cells
from cobra.support.deadline import Budget
from cobra.support.files import Folder

# One seed leaves a claim of each of these tables undecided.
TABLES_TO_REPEAT = (6, 16, 19, 2, 18, 17, 11, 4, 3)


def dm_with_baselines(table1: list[Run]) -> list[Run]:
    """The full data, DM up to IPC 50, and the real images that DM is compared with."""
    runs = [run for run in table1 if run.objective == "full" or (run.backbone == "dm" and run.ipc != 100)]
    of_cobra = [run for run in runs if run.objective == "cobra"]
    return runs + [replace(run, objective=baseline) for run in of_cobra for baseline in ("random", "balanced")]


def worth_repeating(table: int) -> list[Run]:
    runs = cells_in(table)
    if table in (2, 11):
        # Under fast, FairDD and COBRA differ only with DC.
        return [run for run in runs if run.backbone == "dc" and run.objective != "vanilla"]
    return runs


def fast_runs() -> list[Run]:
    """Every run that we want under the profile fast, with the most wanted first."""
    cells = {run: table for run, table in paper_cells().items() if run.measure != "cost"}
    table1 = [run for run, table in cells.items() if table == 1 and run.measure == "fairness"]
    other_tables = [run for run in cells if run not in table1]
    dm = dm_with_baselines(table1)

    runs = [run for run in table1 if run.record.dataset.startswith("cmnist") and run.record.ipc in (50, None)]
    runs += dm
    runs += sorted(other_tables, key=lambda run: run.backbone != "dm")
    runs += sorted(table1, key=lambda run: run.record.ipc or 0)

    repeated = [run for run in dm if run.record.ipc in (10, None)]
    for table in TABLES_TO_REPEAT:
        repeated += worth_repeating(table)
    runs += [replace(run, seed=seed) for run in repeated for seed in (1, 2)]
    return list(dict.fromkeys(runs))


def run_cells(runs: list[Run], store: Folder, budget: Budget = None) -> None:
    lacking = [run for run in runs if not is_published(run)]
    run_all(lacking, store, skip_missing=True, budget=budget, reorder=False, on_change=lambda results: publish(store))
    publish(store)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", help="Keep finished and half-finished runs in this folder.")
    profiles = ["auto", "fast", "paper", "best"]
    parser.add_argument("--profile", choices=profiles, default="auto", help="Here auto means fast.")
    parser.add_argument("--budget", help="Stop after this long, such as 2h.")
    options = parser.parse_args()
    runs = fast_runs() if options.profile in ("auto", "fast") else queue(options.profile)
    run_cells(runs, options.store, options.budget)


if __name__ == "__main__":
    main()
