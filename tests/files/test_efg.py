import gzip
import random
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import torch_oco as oco
from tests.trees import as_efg, as_rules, exact_bounds, random_tree

HEAD = 'EFG 2 R "" { "a" "b" }\n'
CHOICE = 'p "" 1 1 "" { "l" "r" } 0\n'
WIN, LOSS = 't "" 1 "" { 1, -1 }\n', 't "" 2 "" { -1, 1 }\n'


def read(content, name="game.efg"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return oco.read_game(name)


@pytest.mark.parametrize(
    ("name", "value"),
    {
        "poker": "1/3",
        "4cards": "23/24",
        "2smp": "0",
        "centcs6": "1.6",
        "e07": "8.8",
        "ttt": "0",
        "fig10.1": "9",
        "chance_in_middle": "32/55",
        "stoc94": "13",
    }.items(),
)
@pytest.mark.parametrize("method", ["auto", "players"])
def test_gambits_games_have_their_known_values(data, name, value, method):
    tree = oco.read_game(data / f"games/efg/{name}.efg")
    result = oco.solve_tree_game(tree, 1e-10, method=method)
    assert result.status == "optimal"
    assert result.lower <= Fraction(value) <= result.upper <= result.lower + 1e-8


def test_valid_games_are_read_as_their_rules_say():
    chance = random.Random(0)
    for _ in range(60):
        root = random_tree(chance)
        tree, built = read(as_efg(root, chance)), oco.game_tree(as_rules(root))
        assert (tree.title, tree.players[1].name) == ('a "title" {', "two")
        for ours, theirs in zip(tree.players, built.players, strict=True):
            assert (ours.information_sets, ours.actions) == (
                theirs.information_sets,
                theirs.actions,
            )
        np.testing.assert_allclose(tree.matrix().toarray(), built.matrix().toarray(), atol=1e-13)
        result = oco.solve_tree_game(tree, 0, max_rounds=3)
        lower, upper = exact_bounds(root, result.strategies)
        assert result.lower <= lower <= result.lower + 1e-10
        assert result.upper >= upper >= result.upper - 1e-10


def test_damaged_games_give_only_our_error():
    chance, refused = random.Random(1), 0
    junk = [
        "",
        "{",
        "}",
        '"',
        "/0",
        " 99999999999 ",
        "9" * 30,
        "e999",
        "-",
        "\\",
        "²",
        " t ",
        "e307",
    ]
    for _ in range(1500):
        text = as_efg(random_tree(chance, 2), chance)
        cut = chance.randrange(len(text))
        try:
            tree = read(
                text[:cut] + chance.choice(junk) + text[cut + chance.choice([0, 1, 5, 99]) :]
            )
            assert np.isfinite(tree.matrix().data).all()
        except oco.FileError:
            refused += 1
    assert refused > 1000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: expected a header"),
        ('EFG 2 R "" { "a" "b" "c" }\nt "" 0', "three players"),
        ('EFG 2 R "" { "a" }\nt "" 0', "one player"),
        (HEAD + CHOICE + WIN, "line 4: expected a further node .* the end of the file"),
        (HEAD + WIN + LOSS, "line 3: expected the end of the file"),
        (HEAD + CHOICE + WIN + 't "" 2 "" { 1 1 }', "line 4: the game is general-sum"),
        (HEAD + CHOICE + 't "" 0\nt "" 2 "" { 1 1 }', "general-sum"),
        (HEAD + CHOICE + WIN + 't "" 2', "outcome 2 is new, but has no payoffs"),
        (HEAD + CHOICE + WIN + 't "" 1 "" { 2 -2 }', "outcome 1 had other payoffs"),
        (HEAD + 't "" 1 "" { 1 2 3 }', "a payoff for each of two"),
        (HEAD + 't "" 1 "" { 1/0 2 }', "a finite payoff but found '1/0'"),
        (HEAD + 't "" 1 "" { 1e308 -1e308 }', "below 1e307"),
        (HEAD + 'p "" 3 1 "" { "l" } 0\n' + WIN, "player 3"),
        (HEAD + 'p "" 1 1 0\n' + WIN, "set 1 is new, but has no actions"),
        (HEAD + 'p "" 1 1 "" { } 0\n', "has no action"),
        (HEAD + CHOICE + 'p "" 1 1 0\n' + WIN * 3, "line 3: the game has imperfect recall"),
        (HEAD + CHOICE + 'p "" 2 1 "" { "x" } 0\n' + WIN + 'p "" 2 1 "" { "y" } 0\n', "same"),
        (HEAD + 'c "" 1 "" { "h" 1/2 "t" 1/3 } 0\n' + WIN + LOSS, "0.5, 0.333333; give"),
        (HEAD + 'c "" 1 "" { "h" 3/2 "t" -1/2 } 0\n' + WIN + LOSS, "not negative"),
        (HEAD + 'c "" 1 "" { "h" 1/2 "t" } 0\n' + WIN + LOSS, "has no probability"),
    ],
    ids=lambda value: value[-25:],
)
def test_an_error_names_the_line_and_the_cause(text, cause):
    with pytest.raises(oco.FileError, match=f"game.efg.*{cause}"):
        read(text)


@pytest.mark.parametrize("name", ["myerson", "wichardt2008"])
def test_imperfect_recall_is_refused(data, name):
    with pytest.raises(oco.FileError, match="imperfect recall"):
        oco.read_game(data / f"games/imperfect-recall/{name}.efg")


def test_rounded_probabilities_are_rescaled_aloud():
    with pytest.warns(oco.FileWarning, match="rescaled"):
        tree = read(HEAD + 'c "" 1 "" { "" .333 "" .333 "" .333 } 0\n' + WIN + WIN + LOSS)
    assert oco.solve_tree_game(tree).value == pytest.approx(1 / 3, abs=1e-14)


def test_missing_and_repeated_names_are_told_apart():
    sets = ['4 "" { "" "" }', '7 "x" { "u" "u" }', '9 "x" { "u" "v" }']
    deal = 'c "" 1 "" { "" 1/3 "" 1/3 "" 1/3 } 0\n'
    player = read(HEAD + deal + "".join(f'p "" 1 {s} 0\n{WIN}{LOSS}' for s in sets)).players[0]
    assert player.information_sets == ["4", "x", "x (9)"]
    assert player.actions == [("1", "2"), ("u", "u (2)"), ("u", "v")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_content_tells_the_kind(encoding):
    content = gzip.compress((HEAD + CHOICE + WIN + LOSS).encode(encoding))
    assert read(content, "game.nfg").nodes == 3


def test_a_deep_tree_needs_no_stack():
    depth = 5000
    stops = (
        f'p "" {n % 2 + 1} {n} "" {{ "stop" "go" }} 0\nt "" {n + 1} "" {{ {gain} {-gain} }}\n'
        for n in range(depth)
        for gain in [(depth - n) * (1 if n % 2 else -1)]
    )
    tree = read(HEAD + "".join(stops) + 't "" 0')
    result = oco.solve_tree_game(tree, 1e-9)
    assert (tree.depth, result.status) == (depth, "optimal")
    assert result.lower <= 0 <= result.upper


@pytest.mark.parametrize(("blank", "nodes"), [(" ", "201"), ("", "more than 100")])
def test_a_tree_over_the_limit_is_refused(monkeypatch, blank, nodes):
    monkeypatch.setattr("torch_oco.files._gambit.MOST_NODES", 100)
    deal = 'c "" 1 "" { ' + '"" 1/200 ' * 200 + "} 0\n"
    with pytest.raises(oco.FileError, match=f"has {nodes} nodes, over the limit of 100"):
        read(HEAD + deal + f't{blank}"" 0\n' * 200)
