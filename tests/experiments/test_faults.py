"""No fault in a grid gives a wrong or a lost result."""

import os
import signal
import stat
import subprocess
import sys
import time
from dataclasses import replace
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from PIL import Image

from cobra.experiments import Measure, Run, run_all
from cobra.experiments.reporting.outputs import Outputs
from cobra.runs import devices, jobs, runner
from cobra.runs.rows import frame_of
from cobra.runs.store import Store

RUN = Run("cmnist-fg", ipc=1, profile="smoke")


def write_faces(root, shade):
    (folder := root / "UTKFace").mkdir(exist_ok=True)
    for age, race, stamp in product((10, 30, 50), range(4), range(102)):
        Image.new("RGB", (2, 2), (4 * age, 60 * race, shade)).save(folder / f"{age}_0_{race}_{shade}{stamp:03}.jpg")


def test_changed_files_are_neither_the_old_result_nor_stored_under_its_key(tmp_path):
    run, store = replace(RUN, dataset="utkface"), Store(tmp_path / "store")
    write_faces(tmp_path, 1)
    assert run_all([run], store.folder, data_root=tmp_path, device="cpu").status[0] == "done"
    planned = jobs.make_job(replace(run, seed=1), tmp_path, "", {})
    write_faces(tmp_path, 200)
    assert run_all([run], store.folder, data_root=tmp_path, budget=0).status[0] == "not run"
    jobs.attempt(planned, store, "cpu")
    assert "have changed" in jobs.outcome(planned, store)["error"] and not store.read(planned.set_key)


def test_a_worker_with_other_code_refuses_the_job(tmp_path):
    job = replace(jobs.make_job(RUN, None, "", {}), source="another cobra")
    jobs.attempt(job, store := Store(tmp_path), "cpu")
    assert "other code" in jobs.outcome(job, store)["error"]


def test_a_worker_imports_our_cobra_and_hands_no_pipe_to_its_children(tmp_path, monkeypatch):
    (tmp_path / "cobra").mkdir()
    (tmp_path / "cobra/__init__.py").write_text("raise SystemExit('another cobra')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", ["", *sys.path])
    look = Measure("look", lambda *_: {"pid": os.getpid(), "pipe": stat.S_ISFIFO(os.fstat(0).st_mode)})
    (row,) = run_all([replace(RUN, measure=look)], "store", device="cpu", budget="1h").itertuples()
    assert row.status == "done" and row.pid != os.getpid() and not row.pipe


def test_a_run_that_is_killed_is_named_and_the_others_go_on(tmp_path):
    def greedy(real, distance):
        os.kill(os.getpid(), signal.SIGKILL)

    rows = run_all([replace(RUN, objective=greedy), RUN], tmp_path, device="cpu", budget="1h", reorder=False)
    assert rows.status.tolist() == ["failed", "done"] and "killed by SIGKILL" in rows.error[0]


def test_one_gpu_gets_a_process_of_its_own_even_without_a_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "work_on_each", lambda *_: "apart")
    assert runner._dispatch([jobs.make_job(RUN, None, "", {})], Store(tmp_path), ["cuda:0"], None) == "apart"


@pytest.mark.parametrize("change", [{"profile": "fast"}, {"draw": 1}, {"measure": "tsne"}, {"eval_runs": 2}], ids=str)
def test_a_finished_result_never_replaces_other_runs(change, tmp_path):
    for run in (replace(RUN, **change), RUN):
        (files := Outputs(tmp_path, "table1")).runs(frame_of([run], [{"status": "done"}]))
    ((name, value),) = change.items()
    assert pd.read_csv(tmp_path / "table1.csv")[name][0] == value and files.written[0].name == "table1_partial.csv"


def test_a_file_that_another_program_holds_open_does_not_end_the_grid(tmp_path, monkeypatch):
    def replace_unless_open(path, target, replace=Path.replace):
        if target.name == "table1.csv":
            raise PermissionError(13, "The process cannot access the file")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_unless_open)
    Outputs(tmp_path, "table1").runs(frame_of([RUN], [{"status": "done"}]))
    assert [path.name for path in tmp_path.iterdir()] == ["table1_new.csv"]


ENDLESS = """
import sys
from cobra.__main__ import main
from cobra.settings import profiles

smoke = profiles.PROFILES["smoke"]
profiles.PROFILES["smoke"] = endless = lambda *given: smoke(*given) | {"iterations": 10**6}
endless.__module__ = "cobra.settings.profiles"
sys.exit(main(["table11", "--profile", "smoke", "--objectives", "cobra", "--device", "cpu", *sys.argv[1:]]))
"""


@pytest.mark.parametrize("options", [[], ["--budget", "1h"]], ids=["here", "in a worker"])
def test_ctrl_c_saves_a_checkpoint_and_says_little(options, tmp_path):
    command = [sys.executable, "-c", ENDLESS, *options]
    default = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL), "start_new_session": True}
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, **default) as process:
        while not list(tmp_path.glob("runs/machines/sets/*.json")) and process.poll() is None:
            time.sleep(0.02)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate()[1]
    assert process.returncode == 130 and len(said.splitlines()) < 8 and list(tmp_path.glob("runs/sets/*.checkpoint"))


@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("0::/", "memory.max"),
        ("4:memory:/a", "memory/a/memory.limit_in_bytes"),
    ],
)
def test_memory_is_counted_as_a_control_group_limits_it(groups, file, tmp_path):
    for path, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{file}": "123456\n"}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert devices._memory(tmp_path) == 123456


@pytest.mark.parametrize(
    ("cards", "cores", "host", "workers"),
    [
        ([80], 16, 128, [4]),
        ([80], 1, 128, [1]),
        ([80], 16, 6, [1]),
        ([80, 16], 16, 128, [4, 2]),
        ([6, 6], 1, 2, [1, 1]),
    ],
)
def test_a_card_gets_the_workers_that_fill_it_if_they_fit(cards, cores, host, workers, monkeypatch):
    sizes = {f"cuda:{index}": SimpleNamespace(total_memory=size << 30) for index, size in enumerate(cards)}
    monkeypatch.setattr(devices, "cuda_devices", lambda: list(sizes))
    monkeypatch.setattr("torch.cuda.get_device_properties", sizes.get)
    monkeypatch.setattr("joblib.cpu_count", lambda: 64)
    monkeypatch.setattr(devices, "_memory", lambda: host << 30)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", str(cores))
    assert [devices.devices_of("auto").count(card) for card in sizes] == workers
