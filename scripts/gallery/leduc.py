"""Leduc poker, solved: how to open with each card, and how the interval closed."""

import torch_oco as oco
from scripts.gallery.picture import arguments, save

CARDS = {"J": "jack", "Q": "queen", "K": "king"}


def main():
    given = arguments(__doc__)
    result = oco.solve_tree_game(oco.leduc_poker_tree(), tol=1e-8, method="players")
    print(result)

    first, second = result.strategies
    mixes = {f"{name}, opening": first[card] for card, name in CARDS.items()}
    for move in ("check", "bet"):
        mixes |= {
            f"{name}, after a {move}": second[f"{card} {move}"] for card, name in CARDS.items()
        }
    panels = oco.Panels(f"Leduc poker is worth {result.value:.7f} a hand to the first player")
    panels.mixes("The first two moves, by the card held", mixes)
    rounds, _, lower, upper = zip(*result.history, strict=True)
    axes = panels.axes("The width of the proven interval")
    axes.loglog(rounds, [high - low for low, high in zip(lower, upper, strict=True)])
    axes.set(xlabel="round", ylabel="chips")
    save(panels.figure(), given.into / "leduc.png")


if __name__ == "__main__":
    main()
