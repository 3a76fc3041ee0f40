"""Joint estimation and optimization: deciding while the data are still being learned."""

from torch_oco.joint._joint import JointEstimation
from torch_oco.proofs import JointResult

__all__ = ["JointEstimation", "JointResult"]
