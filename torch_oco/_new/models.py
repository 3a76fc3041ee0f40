from torch_oco.apps._robust_lp import RobustLP, robust_lp
from torch_oco.files.programs import LinearProgram, read_mps
from torch_oco.maps._divergence import ChiSquareBall, KLBall
from torch_oco.robust import Distribution, Wasserstein

__all__ = [
    "ChiSquareBall",
    "Distribution",
    "KLBall",
    "LinearProgram",
    "RobustLP",
    "Wasserstein",
    "read_mps",
    "robust_lp",
]
