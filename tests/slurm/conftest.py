"""A real SLURM of one node, on loopback. It needs root, and Debian's slurm-wlm and munge.

Limits on a user need accounting, and so also slurmdbd and mariadb-server.
"""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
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
        "GresTypes": "token",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000 Features=quick Gres=token:2",
        "PartitionName": "tests Nodes=ALL Default=YES MaxTime=60 State=UP",
    }


def write_conf(path, values):
    path.write_text("".join(f"{key}={value}\n" for key, value in values.items()))
    path.chmod(0o600)


def start(stack, command, probe, answer):
    """Start a daemon that `stack` will stop, and wait until the shell command `probe` prints `answer`."""
    daemon = stack.enter_context(subprocess.Popen(command))
    stack.callback(daemon.terminate)
    outputs = (time.sleep(1) or subprocess.getoutput(probe) for _ in range(60))
    assert any(answer in output for output in outputs), f"{command[0]} did not come up."


def start_accounting(stack, home, conf):
    """Start the database and slurmdbd, and add them to `conf`."""
    database, port = free_port(), free_port()
    own = ["--no-defaults", f"--datadir={home}/database", "--user=root"]
    subprocess.run(["mariadb-install-db", *own, "--auth-root-authentication-method=normal"], check=True)
    server = ["mariadbd", *own, "--bind-address=127.0.0.1", f"--port={database}", f"--socket={home}/database.socket"]
    start(stack, server, f"mariadb-admin --no-defaults --socket={home}/database.socket ping", "alive")
    daemon = {"DbdHost": "localhost", "DbdAddr": "127.0.0.1", "DbdPort": port, "PidFile": home / "dbd.pid"}
    storage = {"Type": "accounting_storage/mysql", "Host": "127.0.0.1", "Port": database, "User": "root"}
    shared = {name: conf[name] for name in ("SlurmUser", "AuthInfo")} | {"CommunicationParameters": "NoInAddrAny"}
    write_conf(home / "slurmdbd.conf", daemon | shared | {f"Storage{name}": value for name, value in storage.items()})
    link = {"Type": "accounting_storage/slurmdbd", "Host": "127.0.0.1", "Port": port, "Enforce": "limits,qos"}
    conf |= {f"AccountingStorage{name}": value for name, value in link.items()}
    conf["AccountingStoragePass"] = home / "munge.socket"
    write_conf(home / "slurm.conf", conf)
    start(stack, ["slurmdbd", "-D"], "sacctmgr --noheader list qos", "normal")
    for change in ("add cluster cobra", "add qos long", "modify user root set qos=normal,long"):
        subprocess.run(["sacctmgr", "--immediate", *change.split()], check=True)


@contextmanager
def cluster(accounting):
    if os.geteuid() or not all(map(shutil.which, ("munged", "slurmctld", "slurmd"))):
        pytest.fail("These tests start SLURM. Run them as root, with slurm-wlm and munge installed.")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        patch.setattr("cobra.runs.slurm._SECONDS_BETWEEN_LOOKS", 1)
        home.chmod(0o755)
        (home / "node").mkdir()
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "munge.key").chmod(0o400)
        write_conf(home / "cgroup.conf", {"CgroupPlugin": "cgroup/v1"})
        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = ["munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files]
        start(stack, munge, f"munge --no-input --socket={home}/munge.socket", "MUNGE:")
        conf = settings(home)
        if accounting:
            start_accounting(stack, home, conf)
        write_conf(home / "slurm.conf", conf)
        start(stack, ["slurmctld", "-D"], "scontrol ping", "is UP")
        start(stack, ["slurmd", "-D", "-N", "localhost"], "sinfo --noheader --format=%T", "idle")
        stack.callback(subprocess.run, ["scancel", "--partition=tests"])
        yield


@pytest.fixture(scope="module")
def slurm():
    with cluster(accounting=False):
        yield


@pytest.fixture(scope="module")
def slurm_with_accounting():
    if not all(map(shutil.which, ("slurmdbd", "mariadbd"))):
        pytest.skip("Limits on a user need slurmdbd and mariadb-server.")
    with cluster(accounting=True):
        yield
