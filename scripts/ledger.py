"""Add a store's finished runs to the ledger: `make ledger`.

A run may enter if a commit of this clone made it, and its recipe is still the profile's. The store may come from any
machine, also as the archive of `python -m cobra cells`. A run that is already there is never replaced, so
nobody can pick the luckier of two.
"""

import argparse
import subprocess
import tarfile
from collections import Counter
from collections.abc import Mapping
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
from cobra.runs.identity import is_current, recipe_hash
from cobra.runs.rows import frame_of, runs_of
from cobra.runs.store import Store
from cobra.support.digests import source_hash
from cobra.support.files import Folder, atomic

ROOT = Path(__file__).parents[1]
REHEARSAL = "smoke"  # the profile whose numbers mean nothing


def git(*words: str) -> list[str]:
    return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True, check=True).stdout.splitlines()


@cache
def commit_of(source: str) -> str:
    """The latest commit that changed cobra/ to files with this hash, or "" if there is none."""
    for commit in git("log", "--format=%h", "--", "cobra"):
        entries = [line.split(maxsplit=3) for line in git("ls-tree", "-r", f"{commit}:cobra")]
        if source_hash({path: blob for _, _, blob, path in entries if path.endswith(".py")}) == source:
            return commit
    return ""


def made_by(origin: Mapping[str, Any]) -> str:
    return commit_of(origin["source"]) if "source" in origin else origin.get("commit", "")  # as 0.2 recorded it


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
    if (run := Run(**origin["run"])).profile == REHEARSAL:
        return f"made under {REHEARSAL}"
    return "there already" if ledger.is_published(run) else ""


def write_images(path: Path, small: Distilled) -> None:
    if path.suffix == ".safetensors":
        small.save(path)
        return
    sheet = small.pictures().view(10, 10, 3, 32, 32).permute(0, 3, 1, 4, 2).reshape(320, 320, 3)
    Image.fromarray((255 * sheet).round().byte().numpy()).save(path, optimize=True)


def add(result: Mapping[str, Any], store: Store) -> None:
    origin = result["origin"]
    run = Run(**origin["run"])
    if (path := exhibit_path(run)) and "points" in result:
        np.savetxt(path, result["points"], fmt="%g", delimiter=",", header="x,y,class,group", comments="")
    elif path:
        write_images(path, Distilled.load(store.path(origin["set_key"], "safetensors")))
    made = {"commit": made_by(origin), "torch": origin["torch"], "recipe_hash": origin["recipe_hash"]}
    row = frame_of([run], [{**result, **made, "date": result["finished"][:10], "status": "published"}])
    row = row.drop(columns="points", errors="ignore").dropna(axis=1, how="all")
    with atomic(ledger.PUBLISHED / "ledger.csv") as partial:
        pd.concat([published(), row], ignore_index=True).round(6).to_csv(partial, index=False, lineterminator="\n")
    ledger.read_ledger.cache_clear()
    ledger.rows_by_config.cache_clear()


def publish(folder: Folder) -> Counter[str]:
    """Add the finished runs of a store, with their exhibits. Counts what became of them."""
    store, fates = Store(Path(folder).absolute()), Counter[str]()
    for result in sorted(store.results().values(), key=lambda result: result["finished"]):
        fates[(reason := refusal(result)) or "added"] += 1
        if not reason:
            add(result, store)
    return fates


def publish_archive(path: Path) -> Counter[str]:
    with TemporaryDirectory() as folder, tarfile.open(path) as archive:
        archive.extractall(folder, filter="data")  # which keeps a stranger's files inside the folder
        return publish(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("store", type=Path)
    source = parser.parse_args().store
    if not source.exists():
        parser.error(f"there is no store or archive at {source}")
    counts = publish(source) if source.is_dir() else publish_archive(source)
    print(", ".join(f"{count} {fate}" for fate, count in counts.items()) or "No finished run.")
