"""A player for a best point that moves."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_oco.maps import MirrorMap
from torch_oco.players._weights import Weights
from torch_oco.players.optimizers import _groups
from torch_oco.players.optimizers._player import Player
from torch_oco.players.rounds import Batch, Group
from torch_oco.players.updates import EnsembleStep


class Tracking(Player):
    """Follows a best point that moves, without being told how fast.

    Ten copies of mirror descent, with steps from falling to constant, share one gradient a round.
    The player plays their mixture, weighted by how well each has done. In an entropic geometry the
    copies also return a little weight to the start each round, so that an old loser can come back.
    It keeps ten times the state of other players. `lr` is a factor on all the steps. See `Player`
    for the other arguments.

    >>> import torch
    >>> from torch_oco import Box
    >>> x = torch.zeros(1)
    >>> player = Tracking([x], mirror_map=Box(-1, 1))
    >>> for target in [0.5] * 200 + [-0.5] * 200 + [0.25] * 20:
    ...     x.grad = x - target
    ...     player.step()
    >>> round(x.item(), 2)
    0.25

    The mixture is Gaillard, Stoltz and van Erven's ML-Poly.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        mirror_map: MirrorMap | None = None,
        weights: Weights = None,
        maximize: bool = False,
        track: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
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
        _groups.complete(group, self, bets=False, rules=False)

    def _batch_class(self, group: Group) -> type[Batch]:
        return EnsembleStep
