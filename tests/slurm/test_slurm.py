"""Runs sent to SLURM, against the same runs done here. Start these with `make test-slurm`."""

import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import papermill
import pytest
import torch

from cobra.experiments import Run, distilled_set, run_all
from cobra.runs.cluster import parse_cluster
from cobra.runs.jobs import make_job
from cobra.runs.slurm import work_on_slurm
from cobra.runs.store import Store
from cobra.support.deadline import within

pytestmark = pytest.mark.usefixtures("slurm")
CLUSTER = "slurm,partition=tests,gpus=0,cpus=1,memory_gb=2,minutes=10"
RUNS = [Run("cmnist-fg", profile="smoke", seed=seed) for seed in range(2)]
SCORES = ["accuracy", "eod", "eod_mean"]


def queue(columns="%i"):
    return subprocess.getoutput(f"squeue --array --noheader --states=pending --format='{columns}'").splitlines()


@pytest.fixture
def closed_partition():
    """Jobs wait in the queue until the function that this yields is called."""
    change = ["scontrol", "update", "PartitionName=tests"]
    subprocess.run([*change, "State=DOWN"], check=True)
    yield lambda: subprocess.run([*change, "State=UP"], check=True)
    subprocess.run(["scancel", "--partition=tests"])
    subprocess.run([*change, "State=UP"], check=True)


def send_and_leave(runs, store, cluster=CLUSTER):
    """Submit `runs`, with no time to wait for them."""
    jobs = [make_job(run, None, "", {}) for run in runs]
    with within(2):
        assert not list(work_on_slurm(jobs, Store(store), parse_cluster(cluster)))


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
    run = Run("cmnist-fg", profile="smoke", overrides={"iterations": 150})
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


def test_runs_stay_queued_past_the_budget_and_no_later_command_sends_them_again(tmp_path, closed_partition):
    send_and_leave(RUNS[:1], tmp_path)
    (first,) = queue()
    send_and_leave(RUNS, tmp_path)
    send_and_leave(RUNS, tmp_path)
    assert len(queue()) == 2 and first in queue() and not list(tmp_path.glob("results/*.failed.json"))
    subprocess.run(["scancel", first], check=True)  # but one that has left the queue is sent again
    send_and_leave(RUNS, tmp_path)
    assert len(queue()) == 2 and first not in queue()
    closed_partition()
    assert run_all(RUNS, tmp_path, cluster=CLUSTER).status.tolist() == ["done"] * 2
    assert len(list(tmp_path.glob("slurm/*_submitted.pkl"))) == 3


def test_two_commands_at_once_send_each_run_once(tmp_path, closed_partition):
    jobs = [make_job(run, None, "", {}) for run in RUNS]
    with within(3), ThreadPoolExecutor() as pool:
        list(pool.map(list, [work_on_slurm(jobs, Store(tmp_path), parse_cluster(CLUSTER)) for _ in range(2)]))
    assert len(queue()) == 2


def test_runs_can_be_sent_from_inside_an_allocation(tmp_path):
    """The outer job's SLURM_MEM_PER_CPU would contradict the inner one's memory, and srun would give up."""
    script = f"""
from cobra.experiments import Run, run_all
results = run_all([Run("cmnist-fg", profile="smoke")], "store", cluster="{CLUSTER}")
assert results.status[0] == "done", results.error[0]
"""
    outer = ["sbatch", "--wait", "--mem-per-cpu=1G", "--output=outer.log", "--wrap"]
    done = subprocess.run([*outer, shlex.join([sys.executable, "-c", script])], cwd=tmp_path)
    assert done.returncode == 0, (tmp_path / "outer.log").read_text()


def test_options_reach_slurm_and_beat_the_users_defaults(tmp_path, closed_partition, monkeypatch):
    monkeypatch.setenv("SBATCH_PARTITION", "elsewhere")
    monkeypatch.setenv("SBATCH_ACCOUNT", "lab")
    options = "constraint=quick|quick,gres=token:1,--comment=two words, and $HOME,--mem-per-cpu=1G"
    send_and_leave(RUNS[:1], tmp_path, f"{CLUSTER},{options}")
    assert queue("%P;%a;%f;%b;%m;%k") == ["tests;lab;quick|quick;gres:token:1;1G;two words, and $HOME"]
    assert os.environ["SBATCH_PARTITION"] == "elsewhere"


def test_what_slurm_refuses_or_will_never_start_is_said(tmp_path, caplog):
    with pytest.raises(RuntimeError, match="(?s)SLURM refused.*Invalid feature"):
        send_and_leave(RUNS, tmp_path, f"{CLUSTER},constraint=absent")
    send_and_leave(RUNS, tmp_path, CLUSTER.replace("minutes=10", "minutes=600"))
    subprocess.run(["scancel", "--partition=tests"])
    assert "PartitionTimeLimit" in caplog.text
