"""Losses and hooks for ordinary training loops, on the public players and maps alone."""

from torch_oco.training._lightning import AveragingHooks
from torch_oco.training._losses import ConstrainedLoss, WorstCaseLoss, WorstGroupLoss

__all__ = ["AveragingHooks", "ConstrainedLoss", "WorstCaseLoss", "WorstGroupLoss"]
