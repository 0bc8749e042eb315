"""The command line reads tables as people have them, can do what its messages advise, and writes nobody's record."""

import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier

import cobra
from cobra.__main__ import main

QUICK = shlex.split("--ipc 5 --runs 1 --profile smoke --device cpu")
TABLE = shlex.split("compare staff.csv --table --label y --group sex")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def staff():
    rng = np.random.default_rng(0)
    pay = rng.integers(20, 60, 300) * 50
    columns = {"pay": pay, "age": rng.integers(18, 70, 300), "sex": rng.choice(["f", "m"], 300)}
    return pd.DataFrame(columns).assign(y=np.where(pay + rng.normal(0, 400, 300) > 2000, "high", "low"))


def all_written():
    return b"".join(path.read_bytes() for path in Path().glob("*/**/*") if path.is_file())


def test_no_file_holds_a_name_unless_real_rows_are_asked_for(staff):
    names = [f"Person{row}" for row in range(300)]
    staff.assign(name=names).to_csv("staff.csv", index=False)
    for options in ([], ["--keep", "name"]):
        assert main([*TABLE, *QUICK, *options]) == 0
        assert b"Person" not in all_written()
        assert not list(Path().rglob("balanced*"))
    assert main([*TABLE, *QUICK, "--keep", "name", "--real-rows"]) == 0
    real = pd.read_csv("comparison/comparison2/balanced_ipc5_real_rows.csv")
    assert len(real.merge(staff.assign(name=names))) == 10


def test_each_distilled_set_is_audited(staff):
    staff.to_csv("staff.csv", index=False)
    assert main([*TABLE, *QUICK, "--objectives", "vanilla,balanced,cobra"]) == 0
    audit = pd.read_csv("comparison/nearest.csv", index_col="set")
    train, _ = cobra.GroupedVectors.from_frame(staff, "y", "sex").split(0.3)
    found = cobra.DistilledVectors.load("comparison/cobra_ipc5.safetensors").nearest(train)
    assert list(audit.index) == ["vanilla_ipc5", "cobra_ipc5", "real, held out"]
    assert np.allclose(audit.iloc[1:], found.summary, atol=0.01)


def first_cell(frame, column, value):
    return frame.assign(**{column: [value, *frame[column][1:]]})


@pytest.mark.parametrize(
    ("change", "options", "advised"),
    [
        (lambda frame: first_cell(frame, "pay", "1.200"), [], "--decimal"),
        (lambda frame: first_cell(frame, "pay", "a lot"), [], "--missing"),
        (lambda frame: first_cell(frame, "pay", "a lot"), ["--keep", "pay"], "--categories"),
        (lambda frame: first_cell(frame, "y", ""), [], "--drop-missing"),
        (lambda frame: frame.assign(day="01/02/2024"), [], "--no-day-first"),
        (lambda frame: frame.assign(y=frame.y.map({"high": "A", "low": "a"})), [], "--class-names"),
        (lambda frame: frame.assign(age=frame.age + 0.5), ["--group", "age"], "--bins"),
        (lambda frame: frame, ["--group", "age"], "--bins"),
        (lambda frame: frame.assign(copy=frame.y), [], "--keep"),
        (lambda frame: pd.concat([frame, frame.age + 1], axis=1), [], "--drop"),
    ],
)
def test_the_advice_can_be_pasted(staff, change, options, advised, capsys):
    change(staff).to_csv("staff.csv", index=False)
    command = [*TABLE, *QUICK, "--objectives", "full", *options]
    main(command)
    advice = re.search(f"{advised}(='[^']*'|=[^ ]*[^ .\n]|=[.])?", capsys.readouterr().err)
    assert main([*command, *shlex.split(advice[0])]) == 0
    assert advised not in capsys.readouterr().err


def test_a_forgotten_table_option_is_named(staff, capsys):
    staff.to_csv("staff.csv", index=False)
    assert main([word for word in TABLE if word != "--table"]) == 2
    assert "add --table" in capsys.readouterr().err


def test_the_model_and_the_test_rows_can_be_chosen(staff):
    staff.assign(part=["old"] * 200 + ["new"] * 100).to_csv("staff.csv", index=False)
    options = shlex.split("--objectives full --model forest --where part=old --test-where part=new")
    assert main([*TABLE, *QUICK, *options]) == 0
    train, test = (cobra.GroupedVectors.from_frame(part, "y", "sex") for part in (staff[:200], staff[200:]))
    expected = cobra.evaluate(train, test, RandomForestClassifier()).accuracy
    assert pd.read_csv("comparison/comparison.csv").accuracy[0] == pytest.approx(expected)
    assert main([*TABLE, *QUICK, "--model", "forrest"]) == 2


def test_files_in_the_style_of_adult_need_only_positions(staff):
    lines = staff.to_csv(index=False, header=False).replace(",", ", ").splitlines()
    Path("train.data").write_text("\n".join(lines[:200]) + "\n\n")
    Path("test.data").write_text("|1x3 Cross validator\n" + "".join(f"{line}.\n" for line in lines[200:]))
    command = shlex.split("compare train.data --test test.data --table --label 3 --group 2 --objectives full")
    assert main([*command, *QUICK]) == 0
    train, test = (cobra.GroupedVectors.from_frame(part, "y", "sex") for part in (staff[:200], staff[200:]))
    assert pd.read_csv("comparison/comparison.csv").accuracy[0] == pytest.approx(cobra.evaluate(train, test).accuracy)


@pytest.mark.parametrize(
    ("file", "label", "group", "bins", "shape"),
    [
        ("adult/adult.data", 14, 9, None, (32_561, 13)),
        ("tables/german.data", 20, 12, [0, 25, 100], (1000, 19)),
        ("tables/compas.csv", "two_year_recid", "sex", None, (7214, 6)),
    ],
)
def test_a_published_file_gives_what_pandas_reads(file, label, group, bins, shape):
    path = Path(os.environ.get("COBRA_DATA", "data"), file)
    if not path.is_file():
        pytest.skip(f"COBRA_DATA has no {file}")
    data = cobra.GroupedVectors.from_csv(path, label, group, bins=bins)
    header = 0 if isinstance(label, str) else None
    expected = pd.read_csv(path, sep=" " if "german" in file else ",", header=header, skipinitialspace=True)
    assert data.x.shape == shape
    assert data.x.to_numpy().tolist() == expected.drop(columns=[label, group]).to_numpy().tolist()
