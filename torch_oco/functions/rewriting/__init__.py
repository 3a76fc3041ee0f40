"""Rewrites a graph into an equal one to which the rules of composition apply."""

from torch_oco.functions.rewriting._factoring import Indefinite, stored_rounding
from torch_oco.functions.rewriting._rewrite import rewrite

__all__ = ["Indefinite", "rewrite", "stored_rounding"]
