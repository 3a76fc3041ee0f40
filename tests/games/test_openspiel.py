import pyspiel
import pytest
import torch
from open_spiel.python import policy

import torch_oco as oco


def their_exploitability(game, strategies):
    if game.get_type().dynamics.name == "SIMULTANEOUS":
        game = pyspiel.convert_to_turn_based(game)
    table = {}
    for state in policy.TabularPolicy(game).states:
        name = state.information_state_string()
        mix = strategies[state.current_player()][name]
        table[name] = [(move, mix[state.action_to_string(move)]) for move in state.legal_actions()]
    return pyspiel.exploitability(game, table)


@pytest.mark.parametrize(
    "name",
    [
        "kuhn_poker",
        "leduc_poker",
        "liars_dice(dice_sides=3)",
        "goofspiel(num_cards=3,imp_info=True)",
        "oshi_zumo(coins=3,size=1,horizon=3)",
        "matrix_brps",
    ],
)
def test_openspiel_measures_our_strategies_as_we_do(name):
    game = pyspiel.load_game(name)
    tree = oco.game_tree(game)
    rough, exact = oco.solve_tree_game(tree, 0, max_rounds=4), oco.solve_tree_game(tree, 1e-11)
    assert exact.status == "optimal"
    for result in (rough, exact):
        theirs = their_exploitability(game, result.strategies)
        assert theirs <= result.exploitability <= theirs + 1e-10


@pytest.mark.parametrize(
    ("name", "sequences", "value"),
    [
        ("kuhn_poker", 13, -1 / 18),
        ("leduc_poker", 1093, -0.085606424078),
        ("liars_dice", 24_571, -0.027131782946),
    ],
)
def test_known_values(name, sequences, value):
    result = oco.solve_tree_game(pyspiel.load_game(name), 1e-8 / 26)
    assert (result.status, len(result.x), len(result.y)) == ("optimal", sequences, sequences)
    assert result.lower - 1e-12 <= value <= result.upper + 1e-12


def test_we_measure_openspiels_policies_as_it_does():
    game = pyspiel.load_game("kuhn_poker")
    for own in (policy.UniformRandomPolicy(game), policy.FirstActionPolicy(game).to_tabular()):
        theirs = pyspiel.exploitability(game, own.to_tabular().to_dict())
        assert oco.exploitability(game, own) == pytest.approx(theirs)
        assert oco.exploitability(oco.game_tree(game), own) == pytest.approx(theirs)
        assert oco.exploitability(game, own.to_tabular().to_dict()) == pytest.approx(theirs)


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("kuhn_poker", "CFRSolver"),
        ("liars_dice(dice_sides=2)", "CFRPlusSolver"),
        ("nim(pile_sizes=1;2)", "CFRPlusSolver"),
    ],
)
def test_we_measure_the_policies_of_openspiels_own_solvers(name, solver):
    game = pyspiel.load_game(name)
    theirs = getattr(pyspiel, solver)(game)
    for _ in range(20):
        theirs.evaluate_and_update_policy()
    average, table = theirs.average_policy(), theirs.tabular_average_policy()
    right = 0.0406701978 if name == "kuhn_poker" else pyspiel.exploitability(game, average)
    for own in (average, table, table.policy_table(), [average, table]):
        assert oco.exploitability(game, own) == pytest.approx(right, abs=1e-9)
    assert oco.exploitability(oco.game_tree(game), average) == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nim(pile_sizes=1;2;3,is_misere=False)", -1),
        ("pig(winscore=2,horizon=2,diceoutcomes=2)", 0.5),
        ("markov_soccer(horizon=2)", 0),
    ],
)
def test_games_in_which_all_is_seen_need_no_strings(name, value):
    assert oco.solve_tree_game(pyspiel.load_game(name), 1e-9).value == pytest.approx(
        value, abs=1e-8
    )


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("kuhn_poker(players=3)", "three players"),
        ("catch", "one player"),
        ("matrix_pd", "general-sum"),
        ("liars_dice_ir", "imperfect recall"),
        ("chess", "over the limit"),
        ("liars_dice(numdice=2)", "over the limit"),
        ("liars_dice(dice_sides=9)", "over the limit"),
    ],
)
def test_other_games_are_refused_with_the_cause(name, cause):
    with pytest.raises(ValueError, match=cause):
        oco.solve_tree_game(pyspiel.load_game(name))


@pytest.mark.parametrize(("variant", "solver"), [("plain", "CFRSolver"), ("plus", "CFRPlusSolver")])
def test_regret_matching_on_a_treeplex_plays_as_openspiels_cfr(variant, solver):
    game = pyspiel.load_game("kuhn_poker")
    tree, theirs = oco.game_tree(game), getattr(pyspiel, solver)(game)
    table = torch.from_numpy(tree.matrix().toarray())
    sets = [oco.Treeplex(player.parents, player.sizes) for player in tree.players]
    y, x = plans = [own.plan(table.new_ones(own.size)) for own in sets]
    first = oco.RegretMatching([y], mirror_map=sets[0], variant=variant, maximize=True)
    second = oco.RegretMatching([x], mirror_map=sets[1], variant=variant)
    for _ in range(20):
        y.grad = table @ x
        first.step()
        x.grad = y @ table
        second.step()
        theirs.evaluate_and_update_policy()
    for player, own, plan in zip(tree.players, sets, plans, strict=True):
        mixes = map(theirs.current_policy().get_state_policy, player.information_sets)
        behaviour = table.new_tensor([1] + [p for mix in mixes for _, p in sorted(mix)])
        torch.testing.assert_close(plan, own.plan(behaviour))
