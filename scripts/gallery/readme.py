"""The README's picture: a game's strategy, and the proven interval closing on its value."""

import torch_oco as oco
from scripts.gallery.leduc import CARDS
from scripts.gallery.picture import arguments, save


def main():
    given = arguments(__doc__)
    result = oco.solve_tree_game(oco.kuhn_poker_tree(), tol=1e-9, method="players")
    panels = oco.Panels()
    strategy = result.strategies[0]
    mixes = {f"{name}, opening": strategy[card] for card, name in CARDS.items()}
    mixes |= {
        f"{name}, facing a bet": strategy[f"{card} check bet"] for card, name in CARDS.items()
    }
    panels.mixes("Kuhn poker: a best strategy for the first player", mixes)
    rounds, value, lower, upper = zip(*result.history, strict=True)
    axes = panels.axes("The proven interval closes on the game's value")
    axes.fill_between(rounds, lower, upper, alpha=0.2, label="proven interval")
    axes.plot(rounds, value, label="estimate")
    axes.axhline(-1 / 18, color="0.2", linestyle=":", label="true value, −1/18")
    axes.set(xscale="log", xlabel="round", ylim=(-0.25, 0.2))
    axes.legend(edgecolor="none")
    save(panels.figure(), given.into / "readme.png")


if __name__ == "__main__":
    main()
