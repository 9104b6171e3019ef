"""Calibration of the array: measuring it, storing it, and keeping it current."""
