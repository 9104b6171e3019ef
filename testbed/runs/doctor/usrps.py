"""What only USRPs have: a shared time, long bursts over USB, users with no wire, and a host that may be late."""

import numpy as np

from drivers.radio import Burst
from testbed.radios.fleet import BurstMissed
from testbed.radios.timed import TimedFleet
from testbed.runs.doctor.lab import Absent, Failed, Lab

_LATE_SHARE = 0.02
_HOST_BURSTS = 100


def pps(lab: Lab) -> str:
    """The boards on the shared PPS take one time."""
    if len((timed := _timed(lab)).wired) < 2:
        raise Absent
    timed.check_clocks()
    return f"{', '.join(timed.wired)} read the same time on a PPS edge"


def usb(lab: Lab) -> str:
    """Every board keeps up with a long capture and a long burst. Short ones hide in the board's own buffer."""
    timed, radios = _timed(lab), lab.fleet.radios()
    length = min(int(radios[name].details["buffer_samples"]) for name in timed.usrps) // 4 * 2
    zeros = np.zeros((1, length), np.complex64)
    try:
        timed.fire({name: Burst(0, -1, length, capture=length) for name in timed.usrps})
        timed.fire({name: Burst(0, -1, length, zeros, (0,)) for name in timed.usrps})
    except BurstMissed as error:
        if "late" in error.causes.values():
            raise
        raise Failed(
            f"{error}. USB 2 carries at most 6.6 MS/s on each of two chains. Use a USB 3 port and cable, spread the "
            "boards over more USB controllers, or lower radio.sample_rate."
        ) from error
    return f"every board captured and sent {length} samples on end"


def beacon(lab: Lab) -> str:
    """Each board with no wire finds the beacon."""
    if not (timed := _timed(lab)).unwired:
        raise Absent
    timed.keep_time(0)
    clocks = {name: clock for name in timed.unwired if (clock := timed.beacons.heard(name))}
    for name, clock in clocks.items():
        lab.report.boards[name]["oscillator_ppm"] = round(1e6 * (clock.speed - 1), 2)
    if deaf := [name for name in timed.unwired if name not in clocks]:
        raise Failed(
            f"board {', '.join(deaf)} finds no beacon, so it sends nothing. Check that its antenna is on TX/RX, "
            "and the gains; or raise users.max_frequency_offset_ppm."
        )
    return ", ".join(f"{name} runs at {1e6 * (clock.speed - 1):+.1f} ppm" for name, clock in clocks.items())


def host(lab: Lab) -> str:
    """The hosts hand bursts over in time."""
    timed = _timed(lab)
    for _ in range(_HOST_BURSTS):
        timed.fire({name: Burst(0, -1, 64, capture=64) for name in timed.usrps})
    late = {name: count for (name, cause), count in sorted(timed.misses.items()) if cause == "late"}
    lab.report.latency_ms["lead"] = lead = round(1e3 * timed.lead.seconds, 2)
    for name in timed.usrps:
        lab.report.boards[name]["late_bursts"] = late.get(name, 0)
    if often := [f"{count} to board {name}" for name, count in late.items() if count > _LATE_SHARE * timed.bursts]:
        raise Failed(
            f"of {timed.bursts} bursts, the host was late with {', '.join(often)}, and each would drop a frame. "
            "Stop other work on that host, and set its CPU governor to `performance`."
        )
    return f"{sum(late.values())} of {timed.bursts} bursts were late; each is handed over {lead:.1f} ms ahead"


def _timed(lab: Lab) -> TimedFleet:
    if lab.transport.timed is None:
        raise Absent
    return lab.transport.timed
