"""Public names, by topic."""
