"""Emulated boards: a loopback iiod server whose boards are joined through the simulated air."""
