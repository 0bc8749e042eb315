"""The parameter `cluster`, and the locks of a shared store. tests/slurm has the tests that need a real SLURM."""

import errno
import multiprocessing
import runpy
import time
from types import SimpleNamespace

import pytest
from filelock import FileLock, Timeout
from submitit.core.utils import FailedJobError

from cobra.runs import slurm
from cobra.runs.cluster import parse_cluster, sbatch_options
from cobra.runs.store import Store
from cobra.support import deadline, locks


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("slurm", {"gpus-per-node": 1, "cpus-per-task": 4, "mem": "16G"}),
        ("slurm, partition=a,b, qos=long", {"partition": "a,b", "qos": "long"}),
        ("slurm,--exclude=n[1,3],n7,--exclusive", {"exclude": "n[1,3],n7", "exclusive": True}),
        ("slurm,gres=gpu:v100:1", {"gres": "gpu:v100:1", "gpus-per-node": None}),
        ("slurm,gres=scratch:5", {"gres": "scratch:5", "gpus-per-node": 1}),
        ("slurm,--gpus=1,--mem-per-gpu=9G,--cpus-per-gpu=2", dict.fromkeys(["gpus-per-node", "mem", "cpus-per-task"])),
    ],
)
def test_settings_become_options_of_sbatch(text, expected):
    options = sbatch_options(parse_cluster(text))
    assert {name: options.get(name) for name in expected} == expected


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("constrain=a100", "Did you mean 'constraint'"),
        ("--time=5", "setting minutes"),
        ("--array=1-5", "cannot be changed"),
        ("qos=", "--name=value"),
        ("--comment=two\nlines", "on one line"),
        ("gpus=0,gres=gpu:1", "Drop one"),
        ("gpus=2", "from 0 to 1"),
    ],
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        parse_cluster(f"slurm,{settings}")


@pytest.fixture(params=[None, errno.ENOSYS, errno.ENOLCK, 524], ids=["native", "no flock", "no lock daemon", "HPC"])
def held(request, tmp_path, monkeypatch):
    """A store, and a process on another node that is computing its entry "a"."""

    def refuse(*_):
        raise OSError(request.param, "no locks on this file system")

    def hold():
        monkeypatch.setattr("socket.gethostname", lambda: "another-node")
        store.remember("a", lambda: started.set() or time.sleep(60))

    if request.param:
        monkeypatch.setattr("fcntl.flock", refuse)
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.0)
    context = multiprocessing.get_context("fork")
    store, started, holder = Store(tmp_path), context.Event(), context.Process(target=hold)
    holder.start()
    assert started.wait(20)
    yield store, holder
    holder.kill()


def test_the_lock_of_a_dead_node_is_taken_over(held):
    store, holder = held
    holder.kill()
    with deadline.within(20):
        assert store.remember("a", lambda: {"by": "us"}) == {"by": "us"}


def test_the_lock_of_a_live_node_is_waited_for_until_the_budget_ends(held):
    store, _ = held
    with pytest.raises(Timeout):
        store.remember("a", dict, wait=False)
    with deadline.within(1.5), pytest.raises(deadline.OutOfTime):
        store.remember("a", dict)


def test_a_mac_share_takes_a_lease(tmp_path, monkeypatch):
    """There ENOTSUP is not EOPNOTSUPP, as it is on Linux."""

    def refuse(*_):
        raise OSError(45, "Operation not supported")

    monkeypatch.setattr(errno, "ENOTSUP", 45)
    monkeypatch.setattr("fcntl.flock", refuse)
    with runpy.run_path(locks.__file__, run_name="cobra.support.locks")["locked"](tmp_path / "a.lock"):
        assert (tmp_path / "a.lock.lease").exists()


def test_a_filelock_without_leases_serves_wherever_there_are_locks(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "no locks on this file system")

    monkeypatch.setattr(locks, "filelock", SimpleNamespace(FileLock=FileLock, Timeout=Timeout))
    assert Store(tmp_path).remember("a", lambda: {"by": "us"}) == {"by": "us"}
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(ImportError, match="has no locks.*filelock>=3.30"):
        Store(tmp_path).remember("b", dict)


class LimitedQueue:
    """Stands in for SLURM and submitit, and refuses any array that would put more than `limit` tasks in the queue."""

    def __init__(self, limit):
        self.limit = limit
        self.tasks = {}
        self.sent = []

    def map_array(self, task, orders, keys, *_):
        if len(self.tasks) + len(keys) > self.limit:
            raise FailedJobError("AssocMaxSubmitJobLimit")
        self.sent += keys
        self.tasks.update(dict.fromkeys(keys, "None"))
        return [SimpleNamespace(job_id=key) for key in keys]


def sender_of_five(queue, folder, monkeypatch):
    monkeypatch.setattr(slurm, "_executor", lambda *_: queue)
    monkeypatch.setattr(slurm, "_queue", lambda _: queue.tasks)
    monkeypatch.setattr(slurm, "_largest_array", lambda: 4)
    jobs = [SimpleNamespace(key=f"results/{index}") for index in range(5)]
    return slurm._Sender(jobs, Store(folder), parse_cluster("slurm"))


def test_a_full_queue_gets_the_other_jobs_as_it_empties(tmp_path, monkeypatch):
    queue = LimitedQueue(3)
    sender = sender_of_five(queue, tmp_path, monkeypatch)
    assert sender.busy()
    assert len(queue.sent) == 3
    queue.tasks.clear()
    assert sender.busy()
    assert queue.sent == [f"results/{index}" for index in range(5)]
    queue.tasks.clear()
    assert not sender.busy()


def test_a_queue_that_takes_no_job_at_all_is_an_error(tmp_path, monkeypatch):
    with pytest.raises(RuntimeError, match="SLURM refused.*AssocMaxSubmitJobLimit"):
        sender_of_five(LimitedQueue(0), tmp_path, monkeypatch).busy()
