import math
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest
import torch

import torch_oco as oco
from tests.support import curve, events, game_value
from tests.trees import as_rules, exact_bounds, mean_payoff, pure_strategies, random_tree

LEDUC = -0.085606424078


@pytest.fixture(scope="module")
def leduc():
    return oco.leduc_poker_tree()


@pytest.mark.parametrize("method", ["auto", "players"])
def test_random_trees_agree_with_their_normal_form(method):
    chance = random.Random(2)
    for _ in range(25):
        root = random_tree(chance)
        rows, columns = (pure_strategies(root, player) for player in (0, 1))
        if len(rows) * len(columns) > 600:
            continue
        table = np.array([[float(mean_payoff(root, (r, c))) for c in columns] for r in rows])
        result = oco.solve_tree_game(as_rules(root), 1e-10, method=method)
        assert result.status == "optimal"
        assert result.value == pytest.approx(game_value(table), abs=1e-7)
        lower, upper = exact_bounds(root, result.strategies)
        assert result.lower <= lower <= upper <= result.upper


def test_kuhn_poker_has_kuhns_solution():
    result = oco.solve_tree_game(oco.kuhn_poker_tree(), 1e-10)
    first, second = result.strategies
    assert result.lower <= Fraction(-1, 18) <= result.upper
    assert first["K"]["bet"] == pytest.approx(3 * first["J"]["bet"], abs=1e-8)
    assert [second["J check"]["bet"], second["Q bet"]["call"]] == pytest.approx([1 / 3, 1 / 3])
    assert result.reach[0]["J"] == pytest.approx(1 / 3)
    assert result.reach[1]["Q bet"] == pytest.approx((first["J"]["bet"] + first["K"]["bet"]) / 6)
    assert (result.proved, result.convexity) == (("lower", "upper"), "proved")
    assert result.history[-1] == (result.rounds, result.value, result.lower, result.upper)
    assert pickle.loads(pickle.dumps(result)).strategies == result.strategies


@pytest.mark.parametrize(("method", "finder"), [("auto", "HiGHS"), ("players", "PDHG")])
def test_leduc_poker_has_its_known_value(monkeypatch, leduc, method, finder):
    monkeypatch.setattr("torch_oco.search.bilinear._libraries._LEAST_SECONDS", 60)
    result = oco.solve_tree_game(leduc, 1e-8 / 26, method=method, max_rounds=40_000)
    assert (result.status, result.method) == ("optimal", finder)
    assert result.lower - 1e-12 <= LEDUC <= result.upper + 1e-12


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1), (0, 1e-200), (0, 1e300), (-3, -1)])
def test_offsets_and_scales_do_no_harm(offset, scale):
    def rules(history):
        if len(history) < 2:
            return oco.Decision(len(history), None, range(2))
        return offset + scale * [[2, 0], [0, 1]][history[0]][history[1]]

    result = oco.solve_tree_game(rules, 1e-9)
    assert result.status == "optimal"
    assert result.lower <= Fraction(offset) + Fraction(scale) * Fraction(2, 3) <= result.upper


@pytest.mark.parametrize(
    ("rules", "value"),
    [
        (lambda history: 5, 5),
        (lambda history: np.float32(2) if history else oco.Decision(1, "s", "ab"), 2),
        (lambda history: history[0] if history else oco.Chance(range(4)), 1.5),
        (lambda history: torch.tensor(history[0]) if history else oco.Decision(0, 0, [3, 4]), 4),
        (lambda h: (h[0], 10 - h[0]) if h else oco.Decision(1, (), iter([3, 4])), 3),
    ],
    ids=["no move", "constant", "chance alone", "first alone", "second alone"],
)
def test_the_smallest_games(rules, value):
    result = oco.solve_tree_game(rules, 1e-12)
    assert result.status == "optimal"
    assert result.lower <= value <= result.upper <= result.lower + 1e-11


def test_tol_0_ends_at_rounding():
    result = oco.solve_tree_game(oco.kuhn_poker_tree(), 0)
    assert result.status == "limit"
    assert "rounding" in result.message


@pytest.mark.parametrize("limit", [{"max_rounds": 0}, {"max_rounds": 7}, {"time_limit": 0}])
def test_a_stopped_run_still_proves_its_interval(leduc, limit):
    result = oco.solve_tree_game(leduc, **limit)
    assert (result.status, result.rounds) == ("limit", limit.get("max_rounds", 0))
    assert result.lower < LEDUC < result.upper
    assert oco.exploitability(leduc, result.strategies) == pytest.approx(result.exploitability)


def test_a_run_resumes_only_on_its_own_tree(leduc):
    options = {"method": "players", "checkpoint": "run.pt"}
    oco.solve_tree_game(leduc, max_rounds=60, **options)
    resumed = oco.solve_tree_game(leduc, max_rounds=60, **options)
    assert resumed.rounds == 120
    assert resumed.gap == pytest.approx(
        oco.solve_tree_game(leduc, 0, max_rounds=120, method="players").gap, rel=0.2
    )
    with pytest.raises(ValueError, match="saved for a tree of 1,936 nodes"):
        oco.solve_tree_game(oco.kuhn_poker_tree(), checkpoint="run.pt")


def test_the_curves_keep_their_promise_and_change_nothing(leduc):
    options = {"method": "players", "max_rounds": 500}
    logged = oco.solve_tree_game(leduc, log_dir="curves", **options)
    assert logged.strategies == oco.solve_tree_game(leduc, **options).strategies
    log = events("curves")
    for name in ("player_1", "player_2"):
        regrets, promises = curve(log, f"{name}/regret"), curve(log, f"{name}/guarantee")
        assert len(regrets) > 20
        assert all(regrets[step] <= promises[step] + 1e-6 for step in regrets)


def test_torchs_modes_do_not_matter():
    with torch.inference_mode(), torch.device("meta"):
        result = oco.solve_tree_game(oco.kuhn_poker_tree(), 1e-9, method="players")
    assert (result.status, result.x.device.type) == ("optimal", "cpu")


def test_own_strategies_are_measured_in_every_form():
    tree = oco.kuhn_poker_tree()
    result = oco.solve_tree_game(tree, 0, max_rounds=5)
    first, second = result.strategies
    lists = [{name: list(mix.values()) for name, mix in own.items()} for own in (first, second)]
    behaviour = oco.Treeplex(tree.players[1].parents, tree.players[1].sizes).behaviour(result.x)
    for form in (lists, first | second, (result.y, result.x.float()), (first, behaviour)):
        assert oco.exploitability(tree, form) == pytest.approx(result.exploitability)
    # Always betting loses 1/3 to the best reply, and always calling or betting does too.
    bold = {card: {"bet": 1} for card in "JQK"}
    stubborn = {name: [0, 1] for name in second}
    assert oco.exploitability(tree, (bold, stubborn)) == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("first", "cause"),
    [
        ({"A": [1, 0]}, "no information set 'A'"),
        ({"J": {"raise": 1}}, "for the actions"),
        ({"J": [1]}, "for the actions"),
        ({"J": [0.5, 0.4]}, "at 'J' sum to 0.9"),
        ({card: [1, 0] for card in "JQK"}, "at 'J check bet' are missing"),
        ({"J": [math.nan, 1]}, "holds nan"),
        (torch.ones(12), "13 sequences"),
        (torch.ones(13), "sum to 2"),
        (torch.zeros(13), "are missing"),
    ],
)
def test_a_wrong_strategy_is_refused(first, cause):
    with pytest.raises(ValueError, match=cause):
        oco.exploitability(oco.kuhn_poker_tree(), (first, None))


@pytest.mark.parametrize(
    ("rules", "cause"),
    [
        (lambda h: None if h else oco.Chance("ab"), r"history \('a',\): the rules gave None"),
        (lambda h: math.nan, "finite payoffs"),
        (lambda h: (1, 2, 3), "two-player"),
        (lambda h: 0 if h else oco.Decision(2, "", "ab"), "two-player"),
        (lambda h: (h[0], 0) if h else oco.Chance([1, 2]), "general-sum"),
        (lambda h: 0 if len(h) > 1 else oco.Decision(0, "", "ab"), "imperfect recall"),
        (lambda h: 0 if h else oco.Decision(0, [], "ab"), "hashable"),
        (lambda h: 0 if h else oco.Decision(0, "", "aa"), "repeat"),
        (lambda h: 0 if h else oco.Decision(0, "", 2), "list them"),
        (lambda h: oco.Decision(0, "", []), "no action"),
        (lambda h: oco.Chance([]), "sum to 1"),
        (lambda h: 0 if h else oco.Chance({"a": 1, "b": 1}), "sum to 1"),
        (lambda h: oco.Decision(0, h, "ab"), "over the limit of 10,000,000"),
        (lambda h: 0 if h[-1:] == ("stop",) else oco.Chance(["stop", "go"]), "end sooner"),
    ],
)
def test_wrong_rules_are_refused(monkeypatch, rules, cause):
    monkeypatch.setattr("torch_oco.games.tree._sources.MOST_MOVES", 2000)
    with pytest.raises(ValueError, match=cause):
        oco.game_tree(rules)


def test_actions_may_come_in_any_order():
    def rules(history):
        if len(history) < 2:
            return oco.Decision(len(history), "", "ba" if history == ("b",) else "ab")
        return {"aa": 2, "bb": 1}.get("".join(history), 0)

    assert oco.solve_tree_game(rules, 1e-9).strategies[1][""]["a"] == pytest.approx(1 / 3)


def test_the_limit_is_exact():
    def rules(history):
        return 0 if len(history) == 6 else oco.Chance("ab")

    assert oco.game_tree(rules, max_nodes=127).nodes == 127
    with pytest.raises(ValueError, match="over the limit of 126"):
        oco.game_tree(rules, max_nodes=126)


def test_the_wrong_solver_names_the_right_one():
    with pytest.raises(TypeError, match="solve_matrix_game"):
        oco.solve_tree_game(oco.kuhn_poker())
    with pytest.raises(TypeError, match="solve_tree_game"):
        oco.solve_matrix_game(oco.kuhn_poker_tree())
    with pytest.raises(TypeError, match="read_game"):
        oco.solve_tree_game("poker.efg")
