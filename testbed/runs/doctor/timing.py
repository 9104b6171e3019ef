"""When the boards' buffers start, and how long the host takes."""

import math

import numpy as np

from testbed.radios.alignment import STEADY_BURSTS, out_of_reach
from testbed.runs.doctor.lab import Failed, Lab, Unknown, from_median

_MAX_SKEW = 1.5
_USRP_FIX = "Use PPS cables of one length, take the PPS and the 10 MHz from one source, and use boards of one model."
_JITTER = 4
"""Samples by which the start of a terminal on its own oscillator may wander, there and back."""


def delay(lab: Lab) -> str:
    """The delay through the radios can be measured, and the margin holds what differs between the terminals."""
    lab.transport.align(0, lab.terminals)
    if lab.layout.free_running:
        raise Unknown("free-running terminals find each burst by its preamble, whatever its delay")
    delays, taken_out = lab.transport.timing.terminal_delays(), lab.transport.delay
    if not lab.transport.timing.steady:
        raise Failed(out_of_reach(lab.layout))
    for terminal, samples in delays.items():
        lab.note(lab.wiring.terminals[terminal][0], "delay_samples", "downlink", samples)
    for direction, receptions in lab.transport.timing.steady.items():
        for board, reception in receptions.items():
            lab.note(board, "delay_samples", direction, reception.delay)
    needed = math.ceil(max(abs(samples - taken_out["downlink"]) for samples in delays.values())) + _JITTER
    if needed > lab.layout.margin:
        first, last = min(delays, key=delays.__getitem__), max(delays, key=delays.__getitem__)
        raise Failed(
            f"{lab.terminal(last)} hears the array {delays[last] - delays[first]:.0f} samples later than "
            f"{lab.terminal(first)}. Check their trigger wires, or raise frame.timing_margin to {needed}."
        )
    return (
        f"{taken_out['downlink']} samples on the downlink and {taken_out['uplink']} on the uplink are taken out; "
        f"the rest needs a frame.timing_margin of {needed}"
    )


def skew(lab: Lab) -> str:
    """The array's boards start together."""
    if len(lab.wiring.array_radios) == 1:
        return "one board starts all the antennas"
    skews = {}
    for direction, receptions in lab.transport.timing.steady.items():
        delays = [reception.delay for reception in receptions.values()]
        skews[direction] = dict(zip(receptions, from_median(delays), strict=True)) if delays else {}
        for board, samples in skews[direction].items():
            lab.note(board, "skew_samples", direction, samples)
    if len(sending := skews.get("downlink", {})) < 2:
        raise Unknown("no terminal hears two of the array's boards")
    board = max(sending, key=lambda name: abs(sending[name]))
    if abs(sending[board]) > _MAX_SKEW:
        antenna = next(antenna for antenna, (name, _) in lab.wiring.transmit.items() if name == board)
        fix = "Check its trigger wire, and that all the array's boards booted in one mode, 1R1T or 2R2T."
        fix = _USRP_FIX if lab.usrp_array else fix
        raise Failed(f"{lab.antenna(antenna)} starts {abs(sending[board]):.0f} samples from the rest. {fix}")
    return f"the antennas start within {abs(sending[board]):.1f} samples"


def slips(lab: Lab) -> str:
    """They keep step from one burst to the next."""
    if len(lab.wiring.array_radios) == 1:
        return "one board cannot slip against itself"
    timing = lab.transport.timing
    if len(timing.steady.get("downlink", ())) < 2:
        raise Unknown("no terminal hears two of the array's boards")
    for direction, receptions in timing.steady.items():
        for board in receptions:
            lab.note(board, "slipped", direction, board in timing.slipped[direction])
            lab.note(board, "gate_lag_clocks", direction, lab.transport.lags[direction].get(board, 0))
            lab.report.boards[board]["still_slips"] = board in timing.restless
    if timing.restless:
        fix = (
            "Wire the users to the trigger, so that the transmit buffers stay open."
            if lab.layout.free_running
            else "Check the trigger wire and the reference, and that all the array's boards booted in one mode."
        )
        fix = _USRP_FIX if lab.usrp_array else fix
        raise Failed(f"board {', '.join(sorted(timing.restless))} keeps slipping against the rest. {fix}")
    steady = f"no board slipped in {STEADY_BURSTS} bursts each way"
    slipped = sorted(set.union(*timing.slipped.values()))
    return f"{steady}, once the gates of {', '.join(slipped)} were moved by a clock" if slipped else steady


def latency(lab: Lab) -> str:
    """How long a burst takes, from arming to the last capture."""
    median, longest = (1e3 * float(each(lab.burst_seconds)) for each in (np.median, np.max))
    lab.report.latency_ms = {"burst_median": round(median, 2), "burst_max": round(longest, 2)}
    return f"{median:.1f} ms a burst; the channel must hold still for two or three"
