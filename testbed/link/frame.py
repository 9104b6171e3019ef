"""One frame: the paper's procedure. Every step works from samples alone."""

from collections.abc import Iterable

from testbed.config.schedule import Part
from testbed.link.exchange import Exchange
from testbed.link.station import BaseStation
from testbed.link.users import Users


def run_parts(parts: Iterable[Part], air: Exchange, station: BaseStation, users: Users) -> None:
    """Go through a schedule, whose parts are cut wherever the air turns round or the host must compute."""
    for part in parts:
        with air.stopwatch.stage(part.kind):
            match part.kind:
                case "access":
                    air.access(part.label, users.terminals)

                case "uplink":
                    data = users.encode(part, station.schedule_uplink())
                    heard = station.calibrate(part, users.send(part, data))  # At the N receivers.
                    station.estimate_channel(part, heard)
                    station.detect(heard, data)

                case "sounding":
                    station.sound(part, users.terminals)

                case "downlink":
                    channel = station.transfer_channel()  # From N antennas to all M.
                    served = station.schedule_downlink(channel)
                    weights = station.precoder(channel, served)
                    data = station.encode(part, served)
                    users.equalise(station.send(part, data, weights), data)
