"""A log that fails costs its curves and one warning. Forked workers keep their own curves."""

import errno
import multiprocessing
import os
import pickle
import shutil
import warnings
from pathlib import Path

import pytest
import torch
from torch.utils.tensorboard import SummaryWriter

import torch_oco as oco
from tests.monitor.test_resuming import new_player, play, steps
from tests.released import problems
from tests.support import events

TABLE = torch.rand(30, 30, generator=torch.Generator().manual_seed(0))
forking = pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")


def fill_disk(monkeypatch, after):
    """Let `after` more writes of the log succeed."""
    calls = iter(range(10**6))

    def full(*arguments):
        if next(calls) >= after:
            raise OSError(errno.ENOSPC, "No space left on device")
        return open(*arguments)

    monkeypatch.setattr("torch_oco.monitor._targets.open", full, raising=False)


def watched(log):
    with oco.watch(player := new_player(), log):
        play(9, player)
    return player.rounds == 9


def looped(log):
    with oco.Curves(log, "mine", 9) as curves:
        curves.add({"mine/loss": torch.ones(9)})
    return True


WORK = {
    "table": lambda log: oco.solve_matrix_game(TABLE, log_dir=log).status == "optimal",
    "game": lambda log: problems.game(9, log_dir=log).run(3).rounds == 12,
    "joint": lambda log: problems.joint(9, log_dir=log).run(3).rounds == 12,
    "watched": watched,
    "looped": looped,
}


@pytest.mark.parametrize("after", [0, 2])
@pytest.mark.parametrize("name", WORK)
def test_a_full_disk(name, after, monkeypatch):
    fill_disk(monkeypatch, after)
    with pytest.warns(UserWarning, match=r"log.*No space left.*goes on") as told:
        assert WORK[name]("log")
    assert len(told) == 1


def test_a_disk_that_is_full_from_the_start(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "mkdir", full)
    with pytest.warns(UserWarning, match="No space left") as told:
        assert WORK["table"]("log")
    assert len(told) == 1


def test_a_deleted_folder():
    with oco.watch(player := new_player(), "log"):
        play(3, player)
        shutil.rmtree("log")
        with pytest.warns(UserWarning, match="cannot write the log") as told:
            play(30, player)
    assert (len(told), player.rounds, os.listdir()) == (1, 33, [])


def test_a_writer_of_the_users_that_fails():
    class Remote:
        def __getattr__(self, name):
            def fail(*_, **__):
                raise RuntimeError("the store is down")

            return fail

    with pytest.warns(UserWarning, match="the store is down") as told:
        assert watched(Remote())
    assert len(told) == 1


def in_children(work, count):
    """Run `work(index)` in forked children at once. Each must end well, and soon."""
    context = multiprocessing.get_context("fork")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # For forking beside threads.
        children = [context.Process(target=work, args=(index,)) for index in range(count)]
        for child in children:
            child.start()
    for child in children:
        child.join(120)
        child.kill()
    assert [child.exitcode for child in children] == [0] * count


def all_steps():
    return sorted(steps(folder) for folder in {p.parent for p in Path("log").rglob("events.*")})


@forking
@pytest.mark.parametrize("before", [0, 3])
def test_children_that_step_a_watched_player_each_get_a_run(before):
    with oco.watch(player := new_player(), "log"):
        play(before, player)
        in_children(lambda index: play(2 + index, player), 3)
        play(1, player)
    expected = [list(range(before + 1, before + 3 + index)) for index in range(3)]
    assert all_steps() == sorted([list(range(1, before + 2)), *expected])


@forking
@pytest.mark.parametrize("watched_before", [False, True])
def test_a_child_does_not_wait_on_its_parents_writer(watched_before):
    def work(_):
        if not watched_before:
            oco.watch(player, writer)
        with pytest.warns(UserWarning, match="forked"):
            play(60, player)

    with SummaryWriter("log") as writer:
        player = new_player()
        if watched_before:
            oco.watch(player, writer)
        in_children(work, 1)


@forking
@pytest.mark.parametrize("resumed", [False, True])
def test_workers_with_one_folder_keep_all_their_curves(resumed):
    with oco.watch(first := new_player(), "log"):
        play(2 * resumed, first)
    together = multiprocessing.get_context("fork").Barrier(4)

    def work(index):
        with oco.watch(player := new_player(state=first.state_dict()), "log"):
            together.wait(100)
            play(1 + index, player)
            together.wait(100)

    in_children(work, 4)
    assert sorted(curve[-1] for curve in all_steps()) == [2 * resumed + n for n in (1, 2, 3, 4)]


def test_a_pickled_game_starts_curves_of_its_own():
    game = problems.game(0, log_dir="log")
    game.step()
    copy = pickle.loads(pickle.dumps(game))
    game.run(4)
    copy.run(2)
    logged = [[e.step for e in events(run).Scalars("game/gap")] for run in ("log", "log/run-2")]
    assert logged == [[1, 2, 3, 4, 5], [2, 3]]
