"""A cluster with accounting, which limits how many jobs a user may have in the queue."""

import subprocess

import pytest

from cobra.experiments import Run, run_all

pytestmark = pytest.mark.usefixtures("slurm_with_accounting")
CLUSTER = "slurm,gpus=0,cpus=1,memory_gb=2,minutes=10"
RUNS = [Run("cmnist-fg", profile="smoke", seed=seed) for seed in range(3)]


def limit(on_user, on_qos):
    for change in (f"user root set MaxSubmitJobs={on_user}", f"qos long set MaxSubmitJobsPerUser={on_qos}"):
        subprocess.run(["sacctmgr", "--immediate", "modify", *change.split()])


@pytest.mark.parametrize(("on_user", "on_qos", "qos"), [(2, -1, "normal"), (-1, 1, "long")])
def test_more_runs_than_the_queue_takes_are_sent_as_it_empties(tmp_path, on_user, on_qos, qos):
    limit(on_user, on_qos)
    runs = RUNS[: max(on_user, on_qos) + 1]
    assert run_all(runs, tmp_path, cluster=f"{CLUSTER},qos={qos}").status.tolist() == ["done"] * len(runs)
    assert len([path for path in tmp_path.glob("slurm/*.pkl") if "result" not in path.name]) == len(runs)
    assert subprocess.getoutput("squeue --states=all --noheader --sort=-i --format=%q").split()[0] == qos


def test_a_limit_of_no_jobs_is_an_error_and_not_a_hang(tmp_path):
    limit(0, -1)
    with pytest.raises(RuntimeError, match="AssocMaxSubmitJobLimit"):
        run_all(RUNS, tmp_path, cluster=CLUSTER)
