"""Ready-made problems, written on the public API."""

from torch_oco.apps._example_games import colonel_blotto, kuhn_poker

__all__ = ["colonel_blotto", "kuhn_poker"]
