"""`cobra-distill`, and the exit status that a script relies on. test_project.py runs it from a wheel."""

import re
import subprocess
import sys

import pandas as pd
import pytest

from cobra.__main__ import main
from cobra.paper.catalog import tables
from cobra.runs import jobs

SMALL = ["table1", "--profile", "smoke", "--objectives", "cobra", "--device", "cpu"]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COBRA_DATA", str(tmp_path))


def test_it_writes_the_table_and_prints_only_what_was_run(capsys):
    assert main([*SMALL, "--ipc", "2", "--eval-runs", "2"]) == 0
    (row,) = pd.read_csv("paper_figures/smoke/table1_cobra_ipc2_eval_runs2.csv").itertuples()
    assert row.eval_runs == 2 and f"{row.accuracy:.1f} ({row.eod:.1f})" in capsys.readouterr().out


def test_a_table_with_nothing_run_prints_a_few_lines(capsys):
    assert main(["table16", "--budget", "0"]) == 0
    assert len(said := capsys.readouterr().out.splitlines()) < 8 and "table16.md" in said[0]


def test_a_spent_budget_and_a_failed_run_have_a_status_each(monkeypatch, capsys):
    assert main([*SMALL, "--budget", "0.001s"]) == 3
    monkeypatch.setattr(jobs, "distill", lambda *_, **__: 1 / 0)
    assert main(SMALL) == 1 and "ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize("wrong", [["--ipc", "ten"], ["--budget", "soon"], ["--datasets", "utkface"]], ids=str)
def test_bad_input_is_status_2_with_no_traceback(wrong, capsys):
    assert main([*SMALL, *wrong]) == 2 and capsys.readouterr().err.startswith("cobra-distill: ")


@pytest.mark.parametrize(
    ("arguments", "status"),
    [(["--help"], 0), (["--version"], 0), ([], 2), (["table20"], 2), (["table1", "--dataset", "cifar10s"], 2)],
)
def test_the_parser_ends_with_the_usual_status(arguments, status):
    assert pytest.raises(SystemExit, main, arguments).value.code == status


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["compare", "--help"], ["compare", "--wrong"]])
def test_help_and_a_wrong_option_do_not_wait_for_the_library(arguments):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "cobra", *arguments], capture_output=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.decode().splitlines()}
    assert "cobra.commands.options" in imported
    assert not {"torch", "pandas", "numpy"} & imported


def test_the_help_and_the_list_name_every_table(capsys):
    assert main(["list"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert listed == {name: table.title for name, table in tables().items()}

    pytest.raises(SystemExit, main, ["--help"])
    text = " ".join(capsys.readouterr().out.split())
    named = set(re.findall(r"\w+", text))
    for stem, last in re.findall(r"(\w+)1 to [a-z]+(\d+)", text):
        named |= {f"{stem}{number}" for number in range(1, int(last) + 1)}
    assert set(listed) <= named
