"""Add a store's finished runs to the ledger: `make ledger`.

A run may enter if a commit of this clone made it, and if its profile still gives the same recipe. The store may come
from any machine, as a folder or as the archive that `python -m cobra cells` writes. A run that is already in the ledger
is never replaced, so nobody can pick the luckier of two.
"""

import argparse
import subprocess
import tarfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image

from cobra import Distilled
from cobra.experiments import Run, published
from cobra.experiments.reporting import ledger
from cobra.experiments.reporting.exhibits import exhibit_path
from cobra.runs.facts import FACT_COLUMNS
from cobra.runs.identity import is_current, recipe_hash
from cobra.runs.rows import BULKY_COLUMNS, frame_of, runs_of
from cobra.runs.run import recipe_of
from cobra.runs.store import Store
from cobra.support.digests import source_hash
from cobra.support.files import Folder, atomic

ROOT = Path(__file__).parents[1]
REHEARSAL = "smoke"  # The numbers of this profile mean nothing.
# The ledger holds the paper's scores. What only a comparison reads stays in the store.
UNPUBLISHED = [*BULKY_COLUMNS, *FACT_COLUMNS, "caveats", "mean_group_accuracy"]


def git(*words: str) -> list[str]:
    done = subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True, check=True)
    return done.stdout.splitlines()


@cache
def commit_of(source: str) -> str:
    """The latest commit whose files in cobra/ have the hash `source`, or "" if there is none."""
    for commit in git("log", "--format=%h", "--", "cobra"):
        entries = [line.split(maxsplit=3) for line in git("ls-tree", "-r", f"{commit}:cobra")]
        blobs = {path: blob for _, _, blob, path in entries if path.endswith(".py")}
        if source_hash(blobs) == source:
            return commit
    return ""


def made_by(origin: Mapping[str, Any]) -> str:
    """The commit that made a stored result, or "" if it is unknown."""
    if "source" in origin:
        return commit_of(origin["source"])
    return origin.get("commit", "")  # cobra 0.2 recorded the commit itself.


def stale(rows: pd.DataFrame) -> list[Run]:
    """The runs whose recipe has changed since they were made."""
    return [run for run, made_with in zip(runs_of(rows), rows.recipe_hash) if recipe_hash(run) != made_with]


def refusal(result: Mapping[str, Any]) -> str:
    """Why a store's `result` may not enter the ledger, or "" if it may."""
    origin = result.get("origin", {})
    if origin.get("code") or not made_by(origin):
        return "not made by committed code"
    if not is_current(origin):
        return "made with another recipe"
    run = Run(**origin["run"])
    if run.profile == REHEARSAL:
        return f"made under {REHEARSAL}"
    if run.encoder and "encoder_revision" not in result:
        return "made with an encoder of unknown revision"
    if ledger.is_published(run):
        return "there already"
    return ""


def write_images(path: Path, small: Distilled) -> None:
    """Save the whole set, or a sheet of ten by ten images, as the ending of `path` asks."""
    if path.suffix == ".safetensors":
        small.save(path)
        return
    sheet = small.pictures().view(10, 10, 3, 32, 32).permute(0, 3, 1, 4, 2).reshape(320, 320, 3)
    Image.fromarray((255 * sheet).round().byte().numpy()).save(path, optimize=True)


def write_exhibit(run: Run, result: Mapping[str, Any], store: Store) -> None:
    path = exhibit_path(run)
    if path is None:
        return
    if "points" in result:
        np.savetxt(path, result["points"], fmt="%g", delimiter=",", header="x,y,class,group", comments="")
    else:
        small = Distilled.load(store.path(result["origin"]["set_key"], "safetensors"))
        write_images(path, replace(small, recipe=recipe_of(run)))  # The run that made it may have scored it otherwise.


def add(result: Mapping[str, Any], store: Store) -> None:
    """Append a row for `result` to the ledger, and write its exhibit if it has one."""
    origin = result["origin"]
    run = Run(**origin["run"])
    write_exhibit(run, result, store)
    entry = {
        **result,
        "commit": made_by(origin),
        "torch": origin["torch"],
        "recipe_hash": origin["recipe_hash"],
        "date": result["finished"][:10],
        "status": "published",
    }
    row = frame_of([run], [entry]).drop(columns=UNPUBLISHED, errors="ignore").dropna(axis=1, how="all")
    rows = pd.concat([published(), row], ignore_index=True)
    with atomic(ledger.PUBLISHED / "ledger.csv") as temporary:
        rows.round(6).to_csv(temporary, index=False, lineterminator="\n")
    ledger.read_ledger.cache_clear()
    ledger.rows_by_config.cache_clear()


def publish(folder: Folder) -> Counter[str]:
    """Add the finished runs of a store. Returns how many were added, and how many were refused for each reason."""
    store = Store(Path(folder).absolute())
    outcomes = Counter[str]()
    for result in sorted(store.results().values(), key=lambda result: result["finished"]):
        reason = refusal(result)
        if reason:
            outcomes[reason] += 1
        else:
            add(result, store)
            outcomes["added"] += 1
    return outcomes


def publish_archive(path: Path) -> Counter[str]:
    with TemporaryDirectory() as folder, tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")  # The filter keeps a stranger's files inside the folder.
        return publish(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path, help="Add the runs in this folder, or in this archive.")
    source = parser.parse_args().store
    if not source.exists():
        parser.error(f"there is no store or archive at {source}")
    outcomes = publish(source) if source.is_dir() else publish_archive(source)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()) or "The store has no finished run.")


if __name__ == "__main__":
    main()
