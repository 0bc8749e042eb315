"""Run notebooks with papermill, under one budget: `make run`, `make paper` and `make check-device`.

Each notebook gets those of the `-p name value` parameters that it declares. It also gets what is left of the budget,
less the time that the later notebooks need to draw their tables. If one notebook fails, the others still run.
"""

import argparse
import math
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import papermill
from traitlets.config import Config

from cobra.paper.catalog import TABLES
from cobra.support.checks import one_of
from cobra.support.deadline import seconds_of

SECONDS_TO_DRAW = 10

Parameters = Mapping[str, str | int | None]


def execute(name: str, output: Path, parameters: Parameters) -> None:
    output.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory() as folder:
        kernel = {}
        if sys.platform != "win32":
            # Other users could listen to a TCP port, but not to a socket in a private folder.
            kernel = {"transport": "ipc", "ip": f"{folder}/kernel"}
        config = Config({"KernelManager": kernel})
        papermill.execute_notebook(f"nbs/{name}.ipynb", output, dict(parameters), progress_bar=False, config=config)


def budget_for_next(deadline: float, notebooks_after: int) -> str | None:
    if math.isinf(deadline):
        return None
    seconds = deadline - time.monotonic() - SECONDS_TO_DRAW * notebooks_after
    return f"{max(0, seconds):.0f}s"


def execute_all(names: Sequence[str], parameters: Parameters, output: str) -> list[str]:
    """Run the notebooks, and return the names of those that failed. `output` is a path with {} for the name."""
    declared = {name: papermill.inspect_notebook(f"nbs/{name}.ipynb").keys() - {"declared"} for name in names}
    accepted = sorted(set().union(*declared.values()))
    for parameter in parameters.keys() - {"budget"}:
        one_of("parameter", parameter, accepted)

    deadline = time.monotonic() + seconds_of(parameters.get("budget"))
    failed = []
    for position, name in enumerate(names, start=1):
        offered = {**parameters, "budget": budget_for_next(deadline, len(names) - position)}
        taken = {key: value for key, value in offered.items() if key in declared[name]}
        try:
            execute(name, Path(output.format(name)), taken)
        except papermill.PapermillExecutionError as error:
            print(f"{name} failed. {error.ename}: {error.evalue}", file=sys.stderr)
            failed.append(name)
    return failed


def read_value(text: str) -> str | int | None:
    if text == "None":
        return None
    if text.isdecimal():
        return int(text)
    return text


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    everything = [*TABLES, "attribution", "scoreboard"]
    parser.add_argument("names", nargs="*", default=everything, help="Run these notebooks. The default is every table.")
    parser.add_argument("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help="Set a parameter.")
    parser.add_argument("--output", default="runs/notebooks/{}.ipynb", help="Write each executed notebook here.")
    parser.add_argument("--log-output", action="store_true", help="This has no effect, because progress always shows.")
    options = parser.parse_args(arguments)
    parameters = {name: read_value(text) for name, text in options.p}
    try:
        failed = execute_all(options.names, parameters, options.output)
    except ValueError as error:
        sys.exit(str(error))
    if failed:
        sys.exit(f"These notebooks failed: {' '.join(failed)}")


if __name__ == "__main__":
    main()
