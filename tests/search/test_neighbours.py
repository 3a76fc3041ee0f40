"""Our calls of HiGHS and Clarabel leave the process fit for forks and for the user's own calls."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, signal
import clarabel, highspy, numpy as np
from scipy import sparse
from torch_oco.search.conic import Program, Stop, by_clarabel, by_highs

random, ones = np.random.default_rng(0), np.ones(120)
matrix, cost = sparse.csr_array(random.normal(size=(240, 120))), random.normal(size=120)
program = Program(cost, matrix, np.ones(240), -ones, ones, 0, 240)

def ours():
    stop = Stop(60, lambda: False)
    assert by_clarabel(program, stop).status == by_highs(program, stop, False).status == "solved"

def users_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 3)
    highs.addVar(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk

def users_clarabel():
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 2, "faer"
    data = sparse.csc_array((120, 120)), cost, matrix.tocsc(), np.ones(240)
    clarabel.DefaultSolver(*data, [clarabel.NonnegativeConeT(240)], settings).solve()

def forked(*calls):
    if not (child := os.fork()):
        signal.alarm(60)
        for call in calls:
            call()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

ours()
forked(ours, users_clarabel, users_highs)
users_highs(), users_clarabel(), ours(), users_highs()
forked(ours)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_forks_and_the_users_own_calls_work_before_and_after_ours():
    run = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
