"""Running a test file as two gloo processes on this machine."""

import os
import subprocess
import sys
from pathlib import Path

import torch


def run_on_two_ranks(script):
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[1]),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    ranks = [subprocess.Popen([sys.executable, script, rank], env=environment) for rank in "01"]
    try:
        assert [process.wait(240) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()


def join_the_ranks():
    rank, meeting = int(sys.argv[1]), Path("meeting").absolute().as_uri()
    torch.distributed.init_process_group("gloo", meeting, rank=rank, world_size=2)
    return rank
