"""Each of these fails if one easily overlooked wire of the link is crossed."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from tests.simulated import SMALL, experiment, figures

ONE_PATH = ("sim.channel.paths=1", "sim.channel.line_of_sight=true")


def test_prediction_runs_forwards_in_time():
    moving = (*SMALL, "sim.channel.doppler=40", "sim.channel.redraw_every=0", "sim.frame_interval=5ms", "sim.snr_db=25")
    nmse = {}
    for tracking in ("true", "false"):
        running = experiment(*moving, f"processing.tracking={tracking}")
        nmse[tracking] = np.mean([running.run_frame(number).metrics.nmse for number in range(8)][3:])
    assert nmse["true"] < nmse["false"] / 4


def regularisation(result):
    """The loading at which the textbook formula gives a frame's weights."""
    channel, weights = result.downlink_channel[:, 0].astype(complex), result.weights[:, 0]

    def distance(log_loading):
        beams = np.linalg.solve(channel @ channel.conj().T + np.exp(log_loading) * np.eye(len(channel)), channel)
        return np.linalg.norm(beams.conj() / np.linalg.norm(beams, axis=1, keepdims=True) - weights)

    power = np.log(np.mean(np.abs(channel) ** 2))
    return np.exp(minimize_scalar(distance, bounds=(power - 12, power + 6), method="bounded").x)


def test_rzf_is_regularised_by_the_error_of_a_poor_transfer():
    result = experiment(*SMALL, "processing.precoder=rzf", "processing.transfer=dft", "sim.snr_db=40").run_frame(0)
    error = result.metrics.nmse * np.mean(np.abs(result.downlink_channel) ** 2, axis=(1, 2)).sum()
    assert error > 100 * result.noise_var
    assert 0.3 < regularisation(result) / error < 3


@pytest.mark.parametrize("schedule", ["BGPGD", "BGPPPPGD"])
def test_rzf_is_regularised_by_the_noise_of_one_symbol_however_many_pilots_are_averaged(schedule):
    result = experiment(*SMALL, "processing.precoder=rzf", f"frame.schedule={schedule}", "sim.snr_db=10").run_frame(0)
    error = result.metrics.nmse * np.mean(np.abs(result.downlink_channel) ** 2, axis=(1, 2)).sum()
    assert regularisation(result) == pytest.approx(result.noise_var + error, rel=0.15)


def served(*overrides, frames):
    running = experiment(*SMALL, "users.count=4", "processing.transfer=none", "frame.schedule=BGPGD", *overrides)
    return [running.run_frame(number).metrics.downlink for number in range(frames)]


def test_semi_orthogonal_parts_the_neighbours_that_round_robin_pairs():
    neighbours = (*ONE_PATH, "sim.channel.user_angles_deg=[-30,-30,25,25]", "users.at_once=2")
    for scheduler, sides in (("round-robin", 1), ("semi-orthogonal", 2)):
        frames = served(*neighbours, f"users.scheduler={scheduler}", frames=4)
        assert [len({block.user // 2 for block in blocks}) for blocks in frames] == [sides] * 4


def test_proportional_fairness_serves_users_in_their_good_moments_and_all_alike():
    fading = ("sim.channel.paths=1", "users.at_once=1", "sim.snr_db=5")
    turns, fair = (served(*fading, f"users.scheduler={s}", frames=60) for s in ("round-robin", "proportional-fair"))
    in_turn, when_good = (np.mean([block.spectral_efficiency for (block,) in run]) for run in (turns, fair))
    # The best of four Rayleigh channels has 1.7 bit/s/Hz more than any one; fairness gives some of that up.
    assert 0.7 < when_good - in_turn < 2.2
    assert min(np.bincount([block.user for (block,) in fair])) >= 10


def test_goodput_is_the_payload_over_the_air_time():
    result = experiment(*SMALL).run_frame(0)
    seconds = sum(heard.samples.shape[1] for _, heard in result.bursts) / 15.36e6
    # 12 symbols of 48 subcarriers, 16-QAM at rate 1/2, less the code's tail and the CRC, in whole bytes.
    payload_bits = (12 * 48 * 4 // 2 - 6 - 32) // 8 * 8
    run = figures(*SMALL, frames=1)
    for direction in ("uplink", "downlink"):
        assert run[direction]["goodput"] == pytest.approx(3 * payload_bits / seconds)
        assert run["users"][0][direction]["goodput"] == pytest.approx(payload_bits / seconds)


def test_evm_is_the_noise_after_the_array_gain():
    run = figures(*SMALL, "users.count=1", *ONE_PATH, "sim.snr_db=10", frames=6)
    assert run["uplink"]["evm_db"] == pytest.approx(-10 - 10 * np.log10(16), abs=0.6)
    assert run["downlink"]["evm_db"] == pytest.approx(-10 - 10 * np.log10(32), abs=0.6)


def test_soft_bits_know_which_subcarriers_have_faded():
    """One antenna on a selective channel: a decoder that trusted the notches would lose about half of the blocks."""
    single = ("array.antennas=1", "array.receivers=1", "users.count=1", "processing.transfer=none")
    selective = ("sim.channel.paths=32", "sim.channel.delay_spread=150ns", "frame.cyclic_prefix=24", "sim.snr_db=19")
    run = figures(*single, *selective, frames=30)
    assert run["uplink"]["ber"] > 0.01
    assert run["uplink"]["block_error_rate"] <= 0.1
    assert run["downlink"]["block_error_rate"] <= 0.1


def test_the_expected_sinr_is_honest_where_few_numbers_choose_the_transfers_model():
    flat = "sim.channel.model=cdl", "sim.cdl.profile=D", "sim.cdl.delay_spread=1ns", "frame.schedule=BGPNGD"
    found = figures("array.antennas=24", "array.receivers=8", "users.count=4", *flat, frames=12)["downlink"]
    assert found["predicted_sinr_db"] == pytest.approx(found["sinr_db"], abs=1.2)
