"""A closure over optimizers' parameters, as `SaddlePointGame` and `JointEstimation` take one.

A closure is read in its first call, and again if it takes other steps. Every call is traced: its
operations, and the identity and version of its data. A checksum at rounds 1, 2, 4, ... and at each
result catches changes that torch does not see, and goes into checkpoints. In those rounds its
curvature is tested, and its graph, run in float64, checks its gradient and measures its rounding.

Where autograd's answer might not be a subgradient, the point is perturbed: in place in float64,
and otherwise on float64 stand-ins for the parameters and their views. A closure that changes is
"probed", and is perturbed if it has any kink. One that can reach a NumPy alias of a parameter is
probed with the parameters' memory moved too.
"""

from torch_oco.functions.closures._closure import Closure, NotReplayable
from torch_oco.functions.closures._gradients import (
    Accuracy,
    Displacement,
    Tangent,
    distributed,
    joined,
)
from torch_oco.functions.closures._kinks import Kink, Linearisation, Split
from torch_oco.functions.closures._probes import (
    Points,
    SideLoss,
    probe,
    probe_changing,
    probe_reading,
    reads_others,
    split_kinks,
)
from torch_oco.functions.closures._stand_ins import holding

__all__ = [
    "Accuracy",
    "Closure",
    "Displacement",
    "Kink",
    "Linearisation",
    "NotReplayable",
    "Points",
    "SideLoss",
    "Split",
    "Tangent",
    "distributed",
    "holding",
    "joined",
    "probe",
    "probe_changing",
    "probe_reading",
    "reads_others",
    "split_kinks",
]
