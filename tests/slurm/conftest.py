"""A real SLURM of one node, on loopback. It needs root, and Debian's slurm-wlm and munge."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def settings(home):
    return {
        "ClusterName": "cobra",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={home}/munge.socket,cred_expire=10",  # a requeued job waits for this to pass
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home / "node",
        **{f"{daemon}PidFile": home / f"{daemon}.pid" for daemon in ("Slurmctld", "Slurmd")},
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=2",
        "SlurmdParameters": "config_overrides",
        "MaxArraySize": 3,  # so that a small grid needs several arrays
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "tests Nodes=ALL Default=YES State=UP",
    }


@pytest.fixture(scope="session")
def slurm():
    if os.geteuid() or not all(map(shutil.which, ("munged", "slurmctld", "slurmd"))):
        pytest.fail("These tests start SLURM. Run them as root, with slurm-wlm and munge installed.")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name, pytest.MonkeyPatch.context() as patch:
        home = Path(name)
        home.chmod(0o755)
        (home / "node").mkdir()
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o400)
        (home / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings(home).items()))
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        daemons = []
        try:
            munge = ["munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files]
            for command in (munge, ["slurmctld", "-D"], ["slurmd", "-D", "-N", "localhost"]):
                daemons.append(subprocess.Popen(command))
                time.sleep(1)
            states = (time.sleep(1) or subprocess.getoutput("sinfo --noheader --format=%T") for _ in range(60))
            assert "idle" in states, "The node did not come up."
            yield
            subprocess.run(["scancel", "--partition=tests"])
        finally:
            for daemon in reversed(daemons):
                daemon.send_signal(signal.SIGTERM)
                daemon.wait(30)
