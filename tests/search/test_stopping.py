"""A long call of a library has a process of its own, which a stop ends."""

import dataclasses
import itertools
import subprocess
import threading

import numpy as np
import pytest
import torch
from scipy import sparse

import torch_oco as oco
from scripts.benchmarks import shapes
from torch_oco.search.conic import Program, Stop, by_clarabel, solve_program


@pytest.fixture
def processes(monkeypatch):
    started, threads = [], threading.active_count()

    class Noted(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

    monkeypatch.setattr(subprocess, "Popen", Noted)
    yield started
    assert all(process.poll() is not None for process in started)
    assert threading.active_count() <= threads


def filling_in(size=20_000):
    """A random sparse matrix, one factorisation of which takes minutes."""
    random, ones = np.random.default_rng(0), np.ones(size)
    places = random.integers(size, size=(2, 10 * size))
    matrix = sparse.csr_array((random.normal(size=10 * size), places), (size, size))
    return Program(random.normal(size=size), matrix, ones, -ones, ones, 0, size)


@pytest.mark.parametrize("curved", [False, True])
def test_a_process_gives_the_same_answer_as_a_thread(curved, processes, monkeypatch):
    program = shapes.inequalities(30, 10, np.random.default_rng(0))
    program = dataclasses.replace(program, curvature=np.ones(10) if curved else None)
    here = solve_program(program)
    assert not processes
    monkeypatch.setattr("torch_oco.search.conic._stopping._LONG_SET_UP", 0)
    there = solve_program(program)
    assert processes
    assert (there.status, there.method) == ("solved", here.method)
    assert np.array_equal(there.point, here.point)
    assert np.array_equal(there.duals, here.duals)
    monkeypatch.setattr("sys.executable", "")
    assert solve_program(program, basis=there.basis).point == pytest.approx(here.point)


@pytest.mark.parametrize("how", ["asked", "raised", "died"])
def test_a_factorisation_is_cut_short(how, processes):
    polls = itertools.count()

    def interrupted():
        if next(polls) < 8:
            return False
        if how == "raised":
            raise KeyboardInterrupt
        return how == "asked" or bool(processes[0].kill())

    if how == "raised":
        with pytest.raises(KeyboardInterrupt):
            by_clarabel(filling_in(), Stop(np.inf, interrupted))
    else:
        answer = by_clarabel(filling_in(), Stop(np.inf, interrupted))
        assert answer.status == ("stopped" if how == "asked" else "failed")
    assert len(processes) == 1


def test_the_bar_moves_while_a_solver_works(monkeypatch):
    shown, during = [], []
    monkeypatch.setattr("torch_oco.loop._run._REPORT_SECONDS", -1)
    monkeypatch.setattr("torch_oco.loop._run.Progress.show", lambda *_: shown.append(1))

    def solve(*arguments):
        before, answer = len(shown), solve_program(*arguments)
        during.append(len(shown) - before)
        return answer

    monkeypatch.setattr("torch_oco.search.conic._lifted.solve_program", solve)
    data = torch.randn(30, 5, dtype=torch.float64)
    problem = oco.RobustProblem(np.zeros(5), oco.Box(-1, 1), lambda x: (data @ x - 1).abs().sum())
    assert problem.minimize(progress=True).status == "optimal"
    assert during[0] > 0
