"""A fleet is all the radios of a testbed, fired together."""

from collections.abc import Callable, Mapping
from typing import Protocol

from drivers.radio import Burst, Capture, Radio, RadioError, RadioInfo
from testbed.errors import FrameDropped


class Fleet(Protocol):
    """Radios by name: "array" and "terminals" in simulation, and otherwise the boards' names."""

    def radios(self) -> Mapping[str, RadioInfo]:
        """The radios that are up now."""

    def send(self, bursts: Mapping[str, Burst]) -> Callable[[], dict[str, Capture]]:
        """Arm and trigger the named radios; the result collects them. Either step may raise `FrameDropped`."""

    def fire(self, bursts: Mapping[str, Burst]) -> dict[str, Capture]:
        """Send and collect."""
        return self.send(bursts)()


def collection_order(bursts: Mapping[str, Burst]) -> tuple[list[str], list[str]]:
    """The radios that capture, then the rest, which keep sending until those are done."""
    return [n for n, burst in bursts.items() if burst.capture], [n for n, burst in bursts.items() if not burst.capture]


class DirectFleet:
    """Calls radios in this process, with no ZeroMQ between."""

    def __init__(self, radios: Mapping[str, Radio]) -> None:
        self._radios = radios

    def radios(self) -> Mapping[str, RadioInfo]:
        """All of them."""
        return {name: radio.info for name, radio in self._radios.items()}

    def send(self, bursts: Mapping[str, Burst]) -> Callable[[], dict[str, Capture]]:
        """Nothing runs beside this process, so the burst is over when this returns."""
        captures = self.fire(bursts)
        return lambda: captures

    def fire(self, bursts: Mapping[str, Burst]) -> dict[str, Capture]:
        """Arm, trigger and collect the named radios, or raise `FrameDropped`."""
        try:
            for name, burst in bursts.items():
                self._radios[name].arm(burst)
            for name in bursts:
                self._radios[name].trigger()
            return {name: self._radios[name].collect() for names in collection_order(bursts) for name in names}
        except RadioError as error:
            raise FrameDropped(str(error)) from error
