"""Rewrites a graph into an equal one to which the rules of composition apply.

A sum is expanded into sparse weights on its atoms, so that kinks at one place merge, shifts cancel
and quadratics factor, however they were spelled. The new graph equals the function only on the
sets: a kink that they never reach is dropped.
"""

from torch_oco.functions.rewriting._quadratics import Indefinite, stored_rounding
from torch_oco.functions.rewriting._rewrite import rewrite

__all__ = ["Indefinite", "rewrite", "stored_rounding"]
