"""A run continues its own curves, and never drops another's."""

from pathlib import Path

import pytest
import torch

import torch_oco as oco
from tests.support import events


def new_player(steps=0, state=None):
    x = torch.zeros(3)
    x.grad = torch.tensor([1.0, 0.0, 0.5])
    player = oco.WeightedMirrorDescent([x], mirror_map=oco.Simplex())
    if state:
        player.load_state_dict(state)
    play(steps, player)
    return player


def play(steps, *players):
    for _ in range(steps):
        for player in players:
            player.step()


def steps(folder, name="player"):
    return [event.step for event in events(folder).Scalars(f"{name}/regret")]


def watched_together(names, states, rounds):
    """Two players watched in one folder. Returns their states after 4 rounds."""
    players = [new_player(state=state) for state in states]
    watchers = [oco.watch(p, "log", name=name) for p, name in zip(players, names, strict=True)]
    play(4, *players)
    saved = [player.state_dict() for player in players]
    play(rounds - 4, *players)
    for watcher in watchers:
        watcher.close()
    return saved


@pytest.mark.parametrize("round_trip", [False, True])
def test_a_player_that_has_merely_stepped_starts_a_run_of_its_own(round_trip):
    with oco.watch(first := new_player(), "log"):
        play(9, first)
    with oco.watch(second := new_player(3), "log"):
        if round_trip:  # As Accelerate does when it wraps an optimizer.
            second.load_state_dict(second.state_dict())
        play(2, second)
    assert (steps("log"), steps("log/run-2")) == (list(range(1, 10)), [4, 5])


@pytest.mark.parametrize("load_first", [False, True])
def test_a_loaded_player_continues(load_first):
    with oco.watch(first := new_player(), "log"):
        play(9, first)
    state = new_player(4).state_dict()
    with oco.watch(second := new_player(state=load_first and state), "log"):
        if not load_first:
            second.load_state_dict(state)
        play(2, second)
    assert steps("log") == list(range(1, 7))
    assert not Path("log/run-2").exists()


def test_two_names_in_one_folder_each_continue_their_own():
    states = watched_together("ab", [None, None], 6)
    watched_together("ab", states, 5)
    assert steps("log", "a") == steps("log/run-2", "b") == list(range(1, 10))
    assert "a/regret" not in events("log/run-2").Tags()["scalars"]
    assert not Path("log/run-3").exists()


def test_a_run_continued_many_times_within_a_second_is_read_in_order():
    player = new_player()
    for _ in range(11):
        with oco.watch(player := new_player(state=player.state_dict()), "log"):
            play(1, player)
    assert steps("log") == list(range(1, 12))


def test_two_runs_that_cannot_be_told_apart_are_both_kept():
    states = watched_together("aa", [None, None], 9)
    watched_together("aa", states, 4)
    assert steps("log", "a") == steps("log/run-2", "a") == list(range(1, 10))
    assert steps("log/run-3", "a") == steps("log/run-4", "a") == [5, 6, 7, 8]


def test_a_resumed_solve_passes_over_a_later_run_of_another_kind_and_a_torn_file():
    table = torch.rand(30, 30)
    oco.solve_matrix_game(table, max_rounds=4, checkpoint="saved.pt", log_dir="log")
    with oco.watch(player := new_player(), "log"):
        play(9, player)
    Path("log/events.out.tfevents.0.torn").write_bytes(b"\xff" * 20)
    oco.solve_matrix_game(table, max_rounds=2, checkpoint="saved.pt", log_dir="log")
    Path("log/events.out.tfevents.0.torn").unlink()
    assert steps("log", "row") == list(range(1, 7))
    assert steps("log/run-2") == list(range(1, 10))
