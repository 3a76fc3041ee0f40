"""Bounds from the rounds that users' own players have played."""
