"""Grids of config keys, run as independent trials."""
