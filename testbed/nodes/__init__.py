"""Radios in processes of their own, which the controller drives over ZeroMQ."""

from testbed.nodes.hub import local_fleet

__all__ = ["local_fleet"]
