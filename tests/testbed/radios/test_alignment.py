"""The boards' delay, skew and slips, and the users' sample clocks."""

import numpy as np
import pytest

import testbed
from benchmarks.board_timing import run
from dsp.delay import bulk_delay
from dsp.motion.ageing import change_between
from testbed.config.derived import frame_layout
from testbed.errors import FrameDropped
from testbed.frame.bursts import Transmission
from testbed.nodes.local import in_this_process
from testbed.phy.access import access
from testbed.phy.air import AirInterface
from testbed.radios.alignment import AlignedTransport
from testbed.radios.transport import FleetTransport
from testbed.radios.wiring import Wiring
from testbed.runs.experiment import Experiment
from tests.boards import needs_libiio, small
from tests.simulated import SMALL

CLEAN = {"sim.snr_db": 30, "sim.chains.delay_spread": 0, "emulator.oscillator_ppm": 0}
PULSE = np.sinc(np.arange(-64, 64) / 1.5) * np.hanning(128) * 0.9


def arrivals(transport, frame, direction, receive=(0, 1, 4, 6)):
    """When a pulse between user 0 and each antenna arrives, in samples after it was sent."""
    if direction == "uplink":
        sent = Transmission("", direction, (0,), PULSE[None].astype(np.complex64), receive, (), False)
    else:
        sent = Transmission(
            "", direction, tuple(range(8)), np.kron(np.eye(8), PULSE).astype(np.complex64), (0,), (), False
        )
    rows = transport.fire(frame, 0, sent).samples.reshape(-1, len(PULSE))
    return np.abs(np.fft.ifft(np.fft.fftshift(np.fft.fft(rows), -1), 16 * len(PULSE))).argmax(axis=1) / 16 - 64


def wander(transport, frame, direction):
    """The most that an antenna moves against the first from burst to burst, in samples."""
    times = np.array([arrivals(transport, frame, direction) for _ in range(10)])
    return np.ptp(times - times[:, :1], axis=0).max()


@needs_libiio
@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_boards_slip_by_a_sample_until_they_are_aligned(direction):
    config = testbed.load_config("pluto-emulated", CLEAN)
    with in_this_process(config) as fleet:
        assert wander(FleetTransport(Wiring(config), fleet), 0, direction) == pytest.approx(1, abs=0.2)
        aligned = AlignedTransport(config, fleet)
        assert wander(aligned, 0, direction) < 0.2
        # The user's own clock starts each burst anywhere within a sample, so one burst says too little.
        assert np.abs(np.mean([arrivals(aligned, 0, direction) for _ in range(6)], axis=0)).max() < 2.5


@needs_libiio
def test_boards_that_never_slip_are_left_as_they_are():
    config = testbed.load_config("pluto-emulated", CLEAN | {"emulator.trigger": "no-slips", "emulator.latency": 0})
    with in_this_process(config) as fleet:
        aligned = AlignedTransport(config, fleet)
        assert np.ptp(arrivals(aligned, 0, "downlink")) < 0.2  # The leader waits for its followers.
        assert aligned.lags == {"uplink": {}, "downlink": {}}


@needs_libiio
def test_boards_are_timed_again_after_a_failed_burst_has_moved_their_strobes(monkeypatch):
    restless = {"emulator.faults": [f"restless-strobe:array{n}" for n in range(4)]}
    config = testbed.load_config("pluto-emulated", CLEAN | restless)
    with in_this_process(config) as fleet:
        aligned = AlignedTransport(config, fleet)
        for frame in range(3):
            assert wander(aligned, frame, "downlink") < 0.2
            with monkeypatch.context() as broken:
                broken.setattr(fleet._radios["array0"], "trigger", lambda: None)
                broken.setattr(fleet._radios["users"], "_read", lambda _: 1 / 0)
                with pytest.raises(FrameDropped):
                    arrivals(aligned, frame, "downlink")


@needs_libiio
def test_a_failed_burst_brings_a_new_calibration_since_the_boards_may_have_moved(monkeypatch):
    config = testbed.load_config("pluto-emulated", {"frame.schedule": "BGPGD"})  # No slot would show the move.
    with in_this_process(config) as fleet:
        experiment = Experiment(config, fleet)
        first, second = (experiment.run_frame(number).calibration.measured_at for number in range(2))
        with monkeypatch.context() as broken:
            broken.setattr(fleet._radios["users"], "_read", lambda _: 1 / 0)
            assert experiment.run_frame(2).metrics.dropped
        assert first == second < experiment.run_frame(3).calibration.measured_at


@needs_libiio
def test_no_slip_in_the_access_requests_is_taken_for_ageing():
    def changes(transport):
        """Over user 0's requests: samples that an antenna moves, and the most ageing. The channel holds still."""
        looks = []
        for frame in range(8):
            access(air := AirInterface(frame_layout(config), transport, frame), "", [0])
            looks.append(air.requests[0])
        channel, noise = np.stack([look.channel[0] for look in looks]), np.array([look.error_var[0] for look in looks])
        delays = bulk_delay(channel.mT[:, :, None], looks[0].subcarriers) * config.frame.fft_size
        ageing, _ = change_between(channel[:-1], noise[:-1], channel[1:], noise[1:], looks[0].subcarriers)
        return np.ptp(delays - delays[:, :1], axis=0).max(), ageing.max()

    config = testbed.load_config("pluto-emulated", {"sim.snr_db": 30, "emulator.latency": 0})
    with in_this_process(config) as fleet:
        assert changes(FleetTransport(Wiring(config), fleet))[0] == pytest.approx(1, abs=0.1)
        moved, ageing = changes(AlignedTransport(config, fleet))
    assert moved < 0.1
    assert ageing < 1e-3  # The noise, at 30 dB.


@needs_libiio
def test_a_run_names_a_delay_that_it_cannot_find_once(caplog):
    assert run(small() | {"emulator.latency": 5000}, 2)["frames"]["dropped"] == 2
    assert caplog.text.count("raise frame.timing_margin") == 1


@needs_libiio
@pytest.mark.parametrize("link", [{}, {"frame.schedule": "BGPUNGRD", "processing.transfer": "fused"}], ids=["C", "R"])
def test_slips_cost_the_link_nothing(link):
    late = link | {"emulator.latency": 45}
    real, ideal = (run(late | {"emulator.trigger": trigger}, 3) for trigger in ("real", "ideal"))
    assert real["frames"]["dropped"] == 0
    for direction in ("uplink", "downlink"):
        assert real[direction]["block_error_rate"] == 0
        assert real[direction]["sinr_db"] > ideal[direction]["sinr_db"] - 1


@needs_libiio
@pytest.mark.parametrize("trigger", [True, False])
def test_a_long_delay_and_a_fast_sample_clock_lose_no_block(trigger):
    hard = {"emulator.latency": 700, "emulator.oscillator_ppm": 25, "boards.array.reference": "shared"}
    figures = run(small(trigger=trigger) | hard | {"frame.data_symbols": 400}, 2)
    assert figures["uplink"]["block_error_rate"] == figures["downlink"]["block_error_rate"] == 0


def test_a_simulated_users_sample_clock_drifts_and_is_tracked():
    def sinr(*overrides):
        figures = testbed.run("paper", 2, [*SMALL, "frame.data_symbols=400", "sim.frequency_offset_ppm=25", *overrides])
        return np.array([figures[direction]["sinr_db"] for direction in ("uplink", "downlink")])

    steady = sinr("sim.clock_drift=false", "users.track_clock=false")
    assert (sinr("users.track_clock=false") < steady - 10).all()
    assert (sinr() > steady - 1).all()
