import json
import os
import subprocess
from pathlib import Path

import psutil
import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "TUNA_MSE_TEST_SLURM" not in os.environ, reason="run tests/mse/command/with_slurm.sh"
    ),
]


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout


def listening():
    names = ("slurmctld", "slurmd", "slurmstepd", "srun")
    processes = [
        process for process in psutil.process_iter(["name"]) if process.info["name"] in names
    ]
    sockets = [socket for process in processes for socket in process.net_connections("tcp")]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


def test_a_sweep_survives_a_job_requeued_in_mid_run(command):
    sweep = ("-m", "task=toy", "spread=1,2", "replicates=100", "chunk=5")
    process = command.start(*sweep, "jobs=2", "cluster=slurm", "out=array", TOY_PAUSE="0.5")

    def chunks():
        return {path: path.stat().st_mtime_ns for path in Path("array/0/walks.parquet").glob("0*")}

    command.wait_for(lambda: len(chunks()) >= 3 or process.poll() is not None)
    assert process.poll() is None, process.communicate()
    assert {address.partition(".")[0] for address in listening()} == {"127"}
    first_start = json.loads(Path("array/0/run.json").read_text())["started"]
    early = dict(sorted(chunks().items())[:2])
    job = slurm("squeue", "--noheader", "--format=%F").split()[0] + "_0"
    slurm("scontrol", "requeue", job)

    printed, errors = process.communicate(timeout=900)
    assert "4 of 4 jobs finished" in printed, errors
    assert "Restarts=1" in slurm("scontrol", "show", "job", job)
    assert json.loads(Path("array/0/run.json").read_text())["started"] > first_start
    assert early.items() <= chunks().items()  # kept, and not computed again

    assert command("task=report", "data=array", "out=from_array") == 0
    assert command(*sweep, "out=here") == 0
    assert command("task=report", "data=here", "out=from_here") == 0
    command.assert_same("from_array", "from_here")


def test_a_job_that_runs_out_of_time_is_requeued_and_carries_on(command):
    """Its chunks take 100 s, and Slurm warns it 30 to 90 s before its two minutes are up."""
    words = ("task=toy", "replicates=50", "chunk=1")
    process = command.start(
        *words, "cluster=slurm", "cluster.minutes=2", "out=timed", TOY_PAUSE="1"
    )
    command.wait_for(lambda: any(Path("timed/0/walks.parquet").glob("0*")))
    first = min(Path("timed/0/walks.parquet").glob("0*"))
    written = first.stat().st_mtime_ns
    job = slurm("squeue", "--noheader", "--format=%i").strip()

    printed, errors = process.communicate(timeout=1500)
    assert "1 of 1 jobs finished" in printed, errors
    assert "Restarts=0" not in slurm("scontrol", "show", "job", job)
    assert first.stat().st_mtime_ns == written
    assert command(*words, "out=here") == 0
    command.assert_same("timed/0", "here")
