"""DDP and FSDP2 on two gloo ranks over loopback. The cases are in rank_cases.py."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import rank_cases

ROOT = Path(__file__).parents[2]
DEADLINE = 400
ENVIRONMENT = {
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "MASTER_ADDR": "127.0.0.1",
    "OMP_NUM_THREADS": "1",
    "PYTHONPATH": str(ROOT),
}


def launch(folder, *prefixes):
    """Run the cases on both ranks. Gives each rank's results and its output."""
    processes = []
    for rank in "01":
        place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
        with open(folder / f"rank{rank}.log", "w") as log:
            command = [sys.executable, rank_cases.__file__, str(folder), *prefixes]
            environment = os.environ | ENVIRONMENT | place
            processes.append(subprocess.Popen(command, env=environment, stdout=log, stderr=log))
    end = time.monotonic() + DEADLINE
    try:
        for process in processes:
            process.wait(max(end - time.monotonic(), 0))
    finally:
        for process in processes:
            process.kill()
    paths = [folder / f"rank{rank}.json" for rank in "01"]
    return [
        (
            json.loads(path.read_text()) if path.exists() else {},
            path.with_suffix(".log").read_text(),
        )
        for path in paths
    ]


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return launch(tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", rank_cases.CASES)
@pytest.mark.long
def test_two_ranks(ranks, name):
    for rank, (results, output) in enumerate(ranks):
        assert name in results, f"Rank {rank} stopped before this case:\n{output[-3000:]}"
        assert results[name] is None, f"Rank {rank}:\n{results[name]}"


@pytest.mark.long
def test_the_example_meets_its_bound_under_torchrun(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    command += [str(ROOT / "examples" / "distributed.py"), "--quick", f"--output={tmp_path}"]
    with subprocess.Popen(
        command, env=os.environ | ENVIRONMENT, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            output = process.communicate(timeout=DEADLINE)[0]
        finally:
            # torchrun passes this signal on to its ranks.
            process.terminate()
    assert process.returncode == 0
    gaps = dict(re.findall(r"(\w+): .*gap (\S+)", output))
    assert abs(float(gaps["CGMAdam"])) < 0.1
    assert abs(float(gaps["Adam"])) > 0.5
    assert (tmp_path / "distributed.png").stat().st_size
