"""Regret matching as a player."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_oco.maps import EuclideanSimplex, MirrorMap, Simplex
from torch_oco.players._matching import VARIANTS
from torch_oco.players._weights import Weights
from torch_oco.players.optimizers import _groups
from torch_oco.players.optimizers._player import Player
from torch_oco.players.rounds import Batch, Group
from torch_oco.players.updates import MatchingStep


class RegretMatching(Player):
    """Plays each choice in proportion to how much it regrets not having played it.

    It has no step size, and scaling the loss changes nothing. With r_t the round's regret against
    each choice, the variants keep a sum Q and play in proportion to:

    - "plain": max(Q_t, 0), where Q_t = Q_{t-1} + w_t·r_t.
    - "plus": Q_t = max(Q_{t-1} + r_t, 0), so a choice that has done badly can return at once.
    - "predictive": max(Q_t + r_t, 0) with the same Q. This is `solve_matrix_game`'s update.

    On a `Treeplex` they are counterfactual regret minimisation: CFR, CFR+ and predictive CFR+.

    Args:
        mirror_map: `Simplex()`, the default, `EuclideanSimplex()` or a `Treeplex`.
        variant: One of the three above. A group may set its own.
        lr: A factor on each round's regrets, for schedulers. Only its changes matter.

    See `Player` for the other arguments.

    >>> import torch
    >>> x = torch.zeros(3)
    >>> player = RegretMatching([x])
    >>> x.grad = torch.tensor([0.0, 1.0, 5.0])
    >>> player.step()
    >>> x
    tensor([0.6667, 0.3333, 0.0000])

    Hart and Mas-Colell; Tammelin; Farina, Kroer and Sandholm.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        variant: str = "predictive",
        mirror_map: MirrorMap | None = None,
        weights: Weights = None,
        maximize: bool = False,
        track: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
        self._options = {"variant": variant}
        super().__init__(
            params,
            lr,
            mirror_map=mirror_map,
            weights=weights,
            maximize=maximize,
            track=track,
            weight_decay=weight_decay,
        )

    def _complete(self, group: Group) -> None:
        if group["mirror_map"] is None:
            group["mirror_map"] = Simplex()
        _groups.complete(group, self, bets=False, rules=False)
        tree = hasattr(group["mirror_map"], "simplices")
        if not (tree or isinstance(group["mirror_map"], Simplex | EuclideanSimplex)):
            raise ValueError(
                f"RegretMatching plays on a Simplex or a Treeplex, not {group['mirror_map']!r}; "
                "WeightedMirrorDescent takes any set"
            )
        if group["variant"] not in VARIANTS:
            raise ValueError(
                f'variant must be "plain", "plus" or "predictive", not {group["variant"]!r}'
            )

    def _batch_class(self, group: Group) -> type[Batch]:
        return MatchingStep
