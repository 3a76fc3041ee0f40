"""Points in general position, and tests there that catch a function which is not convex."""

from torch_oco.functions.probing._kinks import crossings
from torch_oco.functions.probing._nudge import Nudge, interior
from torch_oco.functions.probing._probes import FORGIVEN, Contradiction, Probes
from torch_oco.functions.probing._sampling import Sampler

__all__ = ["FORGIVEN", "Contradiction", "Nudge", "Probes", "Sampler", "crossings", "interior"]
