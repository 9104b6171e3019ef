"""The B slot: a beacon, the terminals' requests, and the array's acknowledgements.

Each of a user's antennas has its own turn, but they share one clock, and so one timing, frequency and power.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsp.csi import PilotEstimate
from testbed.frame.bursts import Span
from testbed.phy.air import AirInterface, SyncState

_States = dict[int, SyncState]
_Amplitude = Callable[[int, float], float]
"""What a user or probe sends with, from its number and the SNR at which it heard the beacon."""


def access(air: AirInterface, label: str, terminals: Sequence[int], amplitude: _Amplitude = lambda *_: 1.0) -> _States:
    """Synchronise some terminals. One that misses any of the three steps is left out of the result."""
    with air.stopwatch.stage("access"):
        found = _beacon(air, f"{label} beacon", terminals, amplitude)
        if not found:
            return {}
        ask = _requests_one_by_one if air.layout.free_running else _requests_in_turn
        asked = ask(air, f"{label} request", terminals, found)
        return _acknowledge(air, f"{label} acknowledgement", terminals, asked) if asked else {}


def _beacon(air: AirInterface, label: str, terminals: Sequence[int], amplitude: _Amplitude) -> _States:
    layout, beacon = air.layout, air.layout.beacon
    samples = np.zeros((len(beacon.samples), layout.burst_length(layout.margin + beacon.length)), np.complex64)
    samples[:, layout.margin : layout.margin + beacon.length] = beacon.samples * layout.level
    spans = (Span("B", layout.margin, beacon.length),)
    received = air.fire(label, "downlink", layout.beacon_antennas, samples, terminals, spans)()
    window = received if layout.free_running else received[:, : 2 * layout.margin + beacon.length]
    rows = dict(zip(terminals, window, strict=True))
    arrivals = zip(terminals, beacon.find_each(window[:, None], layout.max_frequency), strict=True)
    heard = {terminal: (beacon.snr(rows[terminal], each.start), each) for terminal, each in arrivals if each}
    found = {}
    for own in layout.rows.together(terminals):
        if clear := [heard[terminal] for terminal in own if terminal in heard]:
            best, arrival = max(clear, key=lambda each: each[0])
            late = 0 if layout.free_running else arrival.start - layout.margin
            level = amplitude(layout.rows.user_of_port(own[0]), best)
            for terminal in own:
                snr = best if len(own) == 1 else beacon.snr(rows[terminal], arrival.start)
                found[terminal] = SyncState(arrival.frequency, late, amplitude=level, snr=snr)
                air.band.terminal(terminal).expect({terminal: arrival.frequency})
    return found


def _requests_one_by_one(air: AirInterface, label: str, terminals: Sequence[int], found: _States) -> _States:
    """A free-running terminal's burst begins with the request's preamble anyway, so it needs no content."""
    layout, request = air.layout, air.layout.request
    end, nothing = layout.preamble_offset(request), np.zeros((1, 0), np.complex64)
    spans = (Span("B", layout.margin, request.length),)
    heard = set()
    for terminal, state in found.items():
        received = air.send_up(f"{label} from {terminal}", {terminal: state}, nothing, [end], end, spans)
        if (arrival := request.locate(received)) is not None:
            heard.add(terminal)
            _note_requests(air, [terminal], received[None], [arrival])
    return _whole_users(air, found, heard)


def _requests_in_turn(air: AirInterface, label: str, terminals: Sequence[int], found: _States) -> _States:
    """The array times each request, and the terminal sends that much earlier from then on."""
    layout, request, asked = air.layout, air.layout.request, {}
    starts = [layout.margin + terminals.index(terminal) * layout.request_turn for terminal in found]
    end = len(terminals) * layout.request_turn - layout.margin
    content = np.repeat(request.samples * layout.level, len(found), axis=0)
    received = air.send_up(label, found, content, starts, end, (Span("B", layout.margin, end - layout.margin),))
    turns = np.array([received[:, start - layout.margin :][:, : layout.request_turn] for start in starts])
    located, rows = request.locate_each(turns), {}
    row_of = {terminal: row for row, terminal in enumerate(found)}
    for own in layout.rows.together(found):
        if heard := [(row, start) for row in map(row_of.__getitem__, own) if (start := located[row]) is not None]:
            _, arrival = heard[0] if len(heard) == 1 else max(heard, key=lambda each: np.linalg.norm(turns[each[0]]))
            for terminal in own:
                asked[terminal] = replace(found[terminal], round_trip=arrival - layout.margin)
                rows[row_of[terminal]] = arrival
    if asked:
        _note_requests(air, list(asked), turns[list(rows)], list(rows.values()))
    return asked


def _note_requests(air: AirInterface, terminals: list[int], received: np.ndarray, starts: list[int]) -> None:
    """Keep the requests' channels where their tones fall on subcarriers. Against the pilots, they show the ageing."""
    frequency, channels, error_var = air.layout.request.response(received, np.array(starts))
    index = frequency * air.layout.ofdm.fft_size
    shared = np.isin(index, air.layout.subcarriers)
    band, noise_var = (index[shared].astype(int), air.layout.subcarriers), 2 * float(error_var.mean())
    air.requests.append(PilotEstimate(np.array(terminals), channels[:, shared], error_var, *band, noise_var, air.time))


def _acknowledge(air: AirInterface, label: str, terminals: Sequence[int], asked: _States) -> _States:
    layout, signal = air.layout, air.layout.acknowledgement
    turn, size = layout.acknowledgement_turn, len(terminals) * layout.acknowledgement_turn
    content = np.zeros((len(signal.samples), len(terminals), turn), np.complex64)
    turns = [terminals.index(terminal) for terminal in asked]
    content[:, turns, layout.advance : turn - layout.advance] = signal.samples[:, None] * layout.level
    spans = (Span("B", layout.preamble_offset(layout.beacon), size),)
    rows = content.reshape(-1, size)
    received = air.send_down(label, layout.beacon_antennas, lambda into, _: np.copyto(into, rows), size, asked, spans)()
    if not received:
        return {}
    own = np.array([samples.reshape(-1, 1, turn)[terminals.index(terminal)] for terminal, samples in received.items()])
    starts = zip(received, signal.locate_each(own), strict=True)
    answered = _whole_users(air, asked, {terminal for terminal, start in starts if start is not None})
    return {k: state for k, state in answered.items() if abs(state.arrival - state.round_trip) <= layout.margin}


def _whole_users(air: AirInterface, states: _States, passed: set[int]) -> _States:
    """The states of every user of whose antennas any has passed a step."""
    return {each: states[each] for own in air.layout.rows.together(states) if passed.intersection(own) for each in own}
