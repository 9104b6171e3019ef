"""Time per stage."""

import time
from collections import defaultdict
from typing import Self


class Stopwatch:
    """Charges each moment to the innermost stage that is open."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self._open: list[str | None] = [None]
        self._since = 0.0

    def stage(self, name: str | None) -> Self:
        """Time a `with` block. None charges it to no stage, as another frame's work."""
        self._charge()
        self._open.append(name)
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._charge()
        self._open.pop()

    def _charge(self) -> None:
        since, self._since = self._since, time.perf_counter()
        if name := self._open[-1]:
            self.seconds[name] += self._since - since
