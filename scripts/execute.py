"""Run notebooks with papermill, under one budget: `make run`, `make paper` and `make check-device`.

Each notebook gets those of the `-p name value` parameters that it declares, and what is left of the budget, less the
time that the later ones need to draw. A failure does not stop the others.
"""

import argparse
import math
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import papermill
from traitlets.config import Config

from cobra.paper import TABLES
from cobra.support.checks import one_of
from cobra.support.deadline import seconds_of

SECONDS_TO_DRAW = 10


def execute(name: str, output: Path, parameters: Mapping[str, Any]) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as folder:
        # Nobody else can listen to a local socket, as they could to a TCP port.
        local = {} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        options = {"progress_bar": False, "config": Config({"KernelManager": local})}
        papermill.execute_notebook(f"nbs/{name}.ipynb", output, dict(parameters), **options)


def execute_all(names: Sequence[str], parameters: Mapping[str, Any], output: str) -> list[str]:
    """Returns the names of those that failed. `output` is a path with {} for the name."""
    declared = {name: papermill.inspect_notebook(f"nbs/{name}.ipynb").keys() - {"declared"} for name in names}
    for parameter in parameters.keys() - {"budget"}:
        one_of("parameter", parameter, sorted(set().union(*declared.values())))
    end, failed = time.monotonic() + seconds_of(parameters.get("budget")), []
    for index, name in enumerate(names):
        left = max(0, end - time.monotonic() - SECONDS_TO_DRAW * len(names[index + 1 :]))
        given = {**parameters, "budget": None if math.isinf(left) else f"{left:.0f}s"}
        try:
            execute(name, Path(output.format(name)), {key: given[key] for key in given if key in declared[name]})
        except papermill.PapermillExecutionError as error:
            print(f"{name} failed. {error.ename}: {error.evalue}", file=sys.stderr)
            failed.append(name)
    return failed


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*TABLES, "attribution", "scoreboard"])
    parser.add_argument("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
    parser.add_argument("--output", default="runs/notebooks/{}.ipynb")
    parser.add_argument("--log-output", action="store_true", help="has no effect: progress always shows")
    given = parser.parse_args(arguments)
    parameters = {name: int(text) if text.isdecimal() else None if text == "None" else text for name, text in given.p}
    try:
        if failed := execute_all(given.names, parameters, given.output):
            sys.exit(f"Failed: {' '.join(failed)}")
    except ValueError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
