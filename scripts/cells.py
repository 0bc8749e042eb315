"""Run the cells that the ledger lacks, the most wanted first, and add each as it ends: `make cells`.

Timings are left out, since they need an idle machine. Run Tables 14 and 15 themselves, and then `make ledger`.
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


def fast_runs() -> list[Run]:
    """The README's command; DM, with its baselines; the other tables; the rest of Table 1; and more seeds."""
    cells = {run: table for run, table in paper_cells().items() if run.measure != "cost"}
    main = [run for run, table in cells.items() if table == 1 and run.measure == "fairness"]
    first = [run for run in main if run.dataset.startswith("cmnist") and run.ipc in (50, None)]
    dm = [run for run in main if run.objective == "full" or (run.backbone == "dm" and run.ipc != 100)]
    dm += [replace(run, objective=name) for run in dm if run.objective == "cobra" for name in ("random", "balanced")]
    others = sorted((run for run in cells if run not in main), key=lambda run: run.backbone != "dm")
    repeated = [run for run in dm if run.ipc in (10, None)]
    for table in (6, 16, 19, 2, 18, 17, 11, 4, 3):  # where one seed leaves a claim undecided
        fair_dc = [run for run in cells_in(table) if run.backbone == "dc" and run.objective != "vanilla"]
        repeated += fair_dc if table in (2, 11) else cells_in(table)
    seeds = [replace(run, seed=seed) for run in repeated for seed in (1, 2)]
    return list(dict.fromkeys([*first, *dm, *others, *sorted(main, key=lambda run: run.ipc or 0), *seeds]))


def run_cells(runs: list[Run], store: Folder, budget: Budget = None) -> None:
    lacking = [run for run in runs if not is_published(run)]
    run_all(lacking, store, skip_missing=True, budget=budget, reorder=False, on_change=lambda _: publish(store))
    publish(store)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store")
    parser.add_argument("--profile", choices=["auto", "fast", "paper"], default="auto", help="auto is fast")
    parser.add_argument("--budget")
    given = parser.parse_args()
    run_cells(queue() if given.profile == "paper" else fast_runs(), given.store, given.budget)
