"""Runs sent to SLURM, against the same runs done here. Start these with `make test-slurm`."""

import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import papermill
import pytest
import torch

from cobra.experiments import Run, distilled_set, run_all

pytestmark = pytest.mark.usefixtures("slurm")
CLUSTER = "slurm,partition=tests,gpus=0,cpus=1,memory_gb=2,minutes=10"
SCORES = ["accuracy", "eod", "eod_mean"]


def running_task(store, pending):
    """The id of the one task, once it has begun to distil."""
    while not list(store.glob("locks/sets/*")):
        assert not pending.done(), pending.result()
        time.sleep(0.05)
    return subprocess.getoutput("squeue --noheader --format=%i --states=running")


def test_a_table_has_the_local_numbers(tmp_path, pytestconfig):
    for name, cluster in {"sent": CLUSTER, "local": None}.items():
        parameters = {"profile": "smoke", "cluster": cluster, "store": name, "out_dir": name}
        papermill.execute_notebook(pytestconfig.rootpath / "nbs/table1.ipynb", None, parameters, cwd=tmp_path)
    sent, local = (pd.read_csv(tmp_path / name / "table1.csv") for name in ("sent", "local"))
    assert len(sent) == 4 and sent[SCORES].equals(local[SCORES])
    assert len({path.name.split("_")[0] for path in (tmp_path / "sent/slurm").glob("*_result.pkl")}) == 2  # arrays


def test_a_preempted_run_is_requeued_and_ends_the_same(tmp_path):
    run = Run("cmnist-fg", profile="smoke", overrides={"iterations": 600})
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(run_all, [run], tmp_path / "sent", cluster=CLUSTER)
        subprocess.run(["scancel", "--signal=USR2", running_task(tmp_path / "sent", pending)], check=True)
        assert pending.result().status.tolist() == ["done"]
    assert "Requeued job" in "".join(path.read_text() for path in (tmp_path / "sent/slurm").glob("*.out"))
    assert torch.equal(*(distilled_set(run, tmp_path / name, device="cpu").images for name in ("sent", "local")))


def test_a_job_that_dies_is_a_failure_and_not_a_hang(tmp_path):
    run = Run("cmnist-fg", profile="smoke", overrides={"iterations": 100_000})
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(run_all, [run], tmp_path, cluster=CLUSTER)
        subprocess.run(["scancel", "--signal=KILL", "--full", running_task(tmp_path, pending)], check=True)
        assert "ended without a result" in pending.result().error[0]
