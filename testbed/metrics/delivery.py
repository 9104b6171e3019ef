"""The earlier name of `Copies`."""

from typing import Any

from testbed.metrics.copies import Copies


class Delivery(Copies):
    """Takes a frame's whole result."""

    def add(self, frame: Any) -> None:
        """Count one frame."""
        super().add(frame.metrics)
