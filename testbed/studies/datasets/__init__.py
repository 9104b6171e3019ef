"""Pairs of pilots and whole channels to learn from: drawn from a config, taken from a recording, or saved."""
