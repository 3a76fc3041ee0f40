"""Games as results between rivals, as pairs of payoffs, and as lists."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_oco as oco

NAMES = ["fire", "ice", "wind", "stone"]
RATES = pd.DataFrame(
    [[50, 61, 35, 48], [39, 50, 57, 44], [65, 43, 50, 52], [52, 56, 48, 50]], NAMES, NAMES
)
HOLLOW = RATES.mask(np.eye(4, dtype=bool)).astype("Int64")
LONG = (
    RATES.rename_axis("deck").reset_index().melt("deck", var_name="opponent", value_name="win_rate")
)


def read(text, **options):
    Path("game.csv").write_text(text)
    labels = options.pop("labels", None)
    return oco.read_game("game.csv", labels=labels, file_format=oco.FileFormat(**options))


def pairs(pattern):
    return RATES.map(lambda rate: pattern.format(rate, 100 - rate))


LAYOUTS = {
    "Total": RATES.assign(Total=RATES.sum(axis=1)).to_csv(),
    "first column": pd.concat([RATES.mean(axis=1).rename("Avg. win %"), RATES], axis=1).to_csv(),
    "several": RATES.assign(Games=[120, 80, 95, 60], Elo=1500, Rank=[3, 4, 1, 2]).to_csv(),
    "a league table": RATES.rename_axis("Deck")
    .reset_index()
    .assign(Tier=list("SABA"))
    .set_axis(range(1, 5))
    .rename_axis("#")
    .to_csv(),
    "popularity by any name": RATES.assign(Anteil=[40, 30, 20, 10]).to_csv(),
    "any name": RATES.assign(Stärke=[47.1, 49.2, 55.0, 51.3]).to_csv(),
    "margins": pd.concat([RATES, RATES.mean().to_frame("All").T])
    .assign(All=RATES.mean(axis=1))
    .to_csv(),
    "other opponents": RATES.set_axis(list("wxyz"), axis=1)
    .assign(Mean=RATES.mean(axis=1).round(1))
    .to_csv(),
    "diagonal of dashes": HOLLOW.to_csv(na_rep="-"),
    "diagonal of crosses": HOLLOW.to_csv(na_rep="X", sep="\t"),
    "diagonal with no labels": HOLLOW.to_csv(index=False, header=False),
    "diagonal under short names": HOLLOW.set_axis(list("FIWS"), axis=1).to_csv(),
    "diagonal and a summary": HOLLOW.assign(Overall=HOLLOW.mean(axis=1).round(1)).to_csv(),
    "(3, 7)": pairs("({}, {})").to_csv(),
    "(3,7) without quotes": pairs("({},{})").to_csv().replace('"', ""),
    "(3, 7) between blanks": pairs("({}, {})").to_string(),
    "[3;7]": pairs("[{};{}]").to_csv(sep=";"),
    "3, 7": pairs("{}, {}").to_csv(sep=";"),
    "3|7": pairs("{}|{}").to_csv(),
    "long": LONG.to_csv(index=False),
    "long with an index": LONG.to_csv(),
    "long, payoff first": LONG.iloc[:, ::-1].to_csv(index=False),
    "long with no header": LONG.to_csv(index=False, header=False),
    "long with no mirror matches": LONG[LONG.deck != LONG.opponent]
    .sort_values("deck", key=lambda d: d.map(NAMES.index), kind="stable")
    .to_csv(index=False),
    "long with both payoffs": LONG.set_axis(["s1", "s2", "u1"], axis=1)
    .assign(u2=100 - LONG.win_rate)
    .to_csv(index=False),
    "long with counts": LONG.assign(games=range(30, 46)).to_csv(index=False),
    "long by number": LONG.replace({n: str(k) for k, n in enumerate(NAMES)})
    .set_axis(["i", "j", "value"], axis=1)[::-1]
    .to_csv(index=False),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_game_with_a_note(name):
    with pytest.warns(oco.FileWarning):
        game = read(LAYOUTS[name])
    np.testing.assert_array_equal(game.payoffs, RATES)
    assert len(game.notes) > 1


@pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")
def test_the_diagonal_is_found_by_name_and_filled_with_half_the_sum():
    order = NAMES[::-1]
    for scale, shift in ((1, 0), (0.01, 0), (1, -50)):
        game = read(((HOLLOW[order] + shift) * scale).to_csv())
        np.testing.assert_allclose(game.payoffs, (RATES[order] + shift) * scale)


@pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")
@pytest.mark.parametrize(
    ("text", "payoffs"),
    [
        (
            ",rock,paper,scissors,well\nrock,0,-1,1,-1\npaper,1,0,-1,1\nscissors,-1,1,0,-1",
            [[0, -1, 1, -1], [1, 0, -1, 1], [-1, 1, 0, -1]],
        ),
        (
            RATES.assign(mud=[30, 62, 55, 41]).to_csv(),
            RATES.assign(mud=[30, 62, 55, 41]).values.tolist(),
        ),
        (",fold,call,all in\nfold,0,-1,-1\ncall,1,0,3", [[0, -1, -1], [1, 0, 3]]),
        (",min,max\nlow,1,5\nhigh,4,2", [[1, 5], [4, 2]]),
        ("1,5;2,5\n3,0;0,5", [[1.5, 2.5], [3, 0.5]]),
        ("1/2,1/3\n2/5,3/4", [[1 / 2, 1 / 3], [2 / 5, 3 / 4]]),
        ('"(1,234)",5.5\n2,3', [[-1234, 5.5], [2, 3]]),
        ("0,1,-1\n-1,0,1\n1,-1,0\n1,1,0", [[0, 1, -1], [-1, 0, 1], [1, -1, 0], [1, 1, 0]]),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_plain_game_is_not_taken_for_something_else(text, payoffs):
    assert read(text).payoffs.tolist() == payoffs


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (',c,d\nc,"(3,3)","(0,5)"\nd,"(5,0)","(1,1)"', "row 2, column 3: the game is general-sum"),
        (",c,d\nc,3 3,0 5\nd,5 0,1 1", "general-sum"),
        ("a,b,u1,u2\nc,c,3,3\nc,d,0,5\nd,c,5,0\nd,d,1,1", "general-sum"),
        (HOLLOW.replace(61, 90).to_csv(), "but 129 for 'fire' and 'ice'"),
        (HOLLOW.replace(61, pd.NA).to_csv(), "row 2, column 3: the empty cell"),
        (LONG.drop(4).to_csv(index=False), "no payoff for 'fire' against 'ice'"),
        (pd.concat([LONG, LONG[4:5]]).to_csv(index=False), "row 18.*also in row 6"),
    ],
    ids=lambda value: repr(value)[:20],
)
def test_a_refusal_names_the_cause(text, cause):
    with pytest.raises(oco.FileError, match=cause):
        read(text)


@pytest.mark.filterwarnings("ignore::torch_oco.FileWarning")
@pytest.mark.parametrize(
    ("text", "layout", "payoffs", "first"),
    [
        ("0,0,5\n0,1,-2\n1,0,-3\n1,1,1", "long", [[5, -2], [-3, 1]], 0),
        ("3,7;6,4\n8,2;1,9", "pairs", [[3, 6], [8, 1]], 3.7),
    ],
    ids=["long", "pairs"],
)
def test_the_flag_settles_an_ambiguous_layout(text, layout, payoffs, first):
    with pytest.raises(oco.FileError, match=f"--layout {layout}"):
        read(text)
    assert read(text, layout=layout).payoffs.tolist() == payoffs
    assert read(text, layout="matrix").payoffs[0, 0] == first


def test_labels_keep_a_column_that_looks_like_a_summary():
    assert read(LAYOUTS["Total"], labels="both").columns[-1] == "Total"


@pytest.mark.parametrize(
    "text",
    [
        ",None,Half,All\nNone,0,-1,-1\nHalf,1,0,-2\nAll,3,2,1",
        ",Low,Average,High\nLow,3,-5,1\nAverage,0,2,1\nHigh,1,1,4",
        ",Low,Average,High\nLow,0,-1,-2\nAverage,1,0,-1\nHigh,2,1,0",
        ",None,All\nNone,0,-1\nAll,3,1",
        ",x,y,Total\na,0,-1,7\nb,1,0,-2\nTotal,3,2,1",
    ],
    ids=["last", "middle", "middle and a mean", "one other", "other rivals"],
)
def test_a_strategy_that_is_named_as_a_margin_is_kept(text):
    with pytest.warns(oco.FileWarning, match="which both players have"):
        game = read(text)
    np.testing.assert_array_equal(game.payoffs, pd.read_csv("game.csv", index_col=0))


@pytest.mark.parametrize("figure", ["sum", "mean"])
def test_the_margins_of_a_pivot_table_are_left_out_even_if_weighted(figure):
    games = LONG.loc[LONG.index.repeat(1 + LONG.index % 3)]
    table = games.pivot_table("win_rate", "deck", "opponent", figure, margins=True)
    with pytest.warns(oco.FileWarning, match="Left out"):
        game = read(table.round(2).to_csv())
    np.testing.assert_array_equal(game.payoffs, table.iloc[:-1, :-1])
