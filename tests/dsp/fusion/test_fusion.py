from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsp
from dsp.fusion.refreshing import CHANGES, DIFFUSE_SHARES, Span, orthogonal_on, refresh
from dsp.metrics import aligned_nmse
from dsp.mimo.beam_sounding import sounding_beams
from dsp.mimo.error import error_power
from dsp.mimo.error_aware import error_aware_weights
from dsp.motion.alignment import independent_subcarriers
from tests.dsp.fusion.scene import BAND, Scene, Waves, decibels
from tests.dsp.transfer.plain_numpy import complex_normal

seeds = st.integers(0, 10_000)


def sounded(*args, **options):
    scene = Scene(*args, **options)
    scene.pilots(0.0)
    scene.sound(0.0)
    return scene


@given(seeds, st.integers(1, 4), st.integers(6, 10), st.integers(0, 4))
def test_a_refresh_is_the_textbook_kalman_step(seed, rank, change, share):
    rng, seen, noise = np.random.default_rng(seed), np.array([4, 1, 2]), 0.05
    older, newer = complex_normal(rng, 1, 1, 6), complex_normal(rng, 1, 1, 3)
    newer /= np.sqrt(np.mean(abs(newer) ** 2))
    columns, prior = complex_normal(rng, 1, 6, rank), np.zeros((1, len(CHANGES), len(DIFFUSE_SHARES)))
    prior[0, change, share] = 1
    span, errors = Span(orthogonal_on(columns, seen), np.array([1.0])), np.full((1, 3), noise)
    found = refresh(older, np.zeros(1), newer, errors, seen, span, prior * 1e300, np.array([1]))
    moved, diffuse = CHANGES[change], DIFFUSE_SHARES[share]
    innovation = moved * (diffuse * np.eye(6) + (1 - diffuse) * columns[0] @ columns[0].conj().T)
    # The user's unknown gain makes the older channel one more direction of the covariance.
    covariance = innovation + (1 - moved) * older[0].T @ older[0].conj() / np.mean(abs(older[..., seen]) ** 2)
    gain, known_gain = (
        c[:, seen] @ np.linalg.inv(c[seen][:, seen] + noise * np.eye(3)) for c in (covariance, innovation)
    )
    assert np.allclose(found.channel[0, 0], gain @ newer[0, 0], atol=1e-5)
    assert np.allclose(found.error_var[0], np.diag(innovation - known_gain @ innovation[seen]).real, atol=1e-6)


@pytest.mark.parametrize("taps", [1, 4])
def test_a_band_is_worth_as_many_samples_as_it_has_equal_taps(taps):
    ramps = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(taps)) / 16)
    assert independent_subcarriers(ramps @ complex_normal(np.random.default_rng(0), taps, 400)) == pytest.approx(
        taps, rel=0.1
    )


@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_users_at_rest_keep_their_sounding_through_new_phases_and_timing(spread):
    scene = sounded(1, spread=spread)
    for frame in range(1, 20):
        scene.pilots(frame)
    assert decibels(scene.errors(19)[0]).max() < decibels(scene.noise) + 2
    assert decibels(scene.ratio_error()) < -35


def test_soundings_of_a_user_at_rest_are_averaged():
    scene = sounded(2, noise=0.03, spread=0.1)
    for frame in range(1, 8):
        scene.pilots(frame)
        scene.sound(frame)
    assert decibels(scene.errors(7)[0].mean()) < decibels(scene.noise) - 5  # Eight perfect ones would give 9 dB.


def test_the_expected_error_follows_a_steady_walk():
    scene = sounded(3, users=8, antennas=48, receivers=12, spread=0.05)
    for frame in range(1, 31):
        scene.walked += 0.01
        scene.pilots(frame)
        true, expected = (decibels(each.mean()) for each in scene.errors(frame))
        assert abs(true - expected) < 2
    # With directions that are uniform in their cosine, the old sounding alone keeps sinc(2 d)^2 of the power.
    assert true == pytest.approx(decibels((1 - np.sinc(2 * 0.3) ** 2) * 0.75), abs=1)


def test_a_few_antennas_refresh_all_of_a_channel_whose_paths_the_band_resolves():
    scene = sounded(4, antennas=32, receivers=8, paths=3, spread=0.3, noise=1e-4)
    scene.walked += 0.4
    scene.pilots(1.0)
    assert decibels(scene.errors(1.0)[0].mean()) < -15


def test_ageing_within_the_frame_is_added_to_the_error():
    scene = sounded(5)
    scene.pilots(1.0, ageing_rate=[0, 10, 100, 1000])
    assert scene.errors(1.02)[1] == pytest.approx(1 - np.exp(-np.array([0, 10, 100, 1000]) * 0.02**2), abs=0.005)


def test_with_nothing_sounded_the_estimate_is_the_pilots_alone():
    scene = Scene(6)
    scene.pilots(0.0)
    csi = scene.fusion.estimate(0.0)
    assert np.allclose(csi.channel[..., scene.receive], scene.uplink.channel, atol=1e-6)
    assert not csi.channel[..., scene.transmit_only].any()
    assert scene.fusion.unsounded == [0, 1, 2, 3]


def test_a_stale_sounding_is_left_out_but_its_ratios_stay():
    scene, kept = sounded(7, receivers=8), []
    for frame in range(1, 21):
        scene.redraw()
        scene.pilots(frame)
        found = scene.fusion.estimate(frame).channel
        kept.append(found[..., scene.transmit_only].any(axis=(1, 2)))
        assert aligned_nmse(found[..., scene.receive], scene.downlink[..., scene.receive], BAND).mean() < 0.005
    assert np.mean(kept) < 0.1


def test_a_lost_report_leaves_the_last_one_and_the_others_teach_the_ratios():
    scene = Scene(8)
    scene.pilots(0.0)
    scene.sound(0.0, lost=[0])
    assert scene.fusion.unsounded == [0]
    two_way = scene.fusion.estimate(0.0).channel[0][:, scene.receive]
    assert aligned_nmse(two_way, scene.downlink[0][:, scene.receive], BAND) < 0.005
    scene.pilots(1.0)
    scene.sound(1.0, lost=[1, 2, 3])
    assert scene.errors(1.0)[0].max() < 0.003


def test_one_sounding_repairs_a_restart():
    scene = sounded(9)
    scene.restart()
    scene.pilots(1.0)
    assert scene.errors(1.0)[1].mean() > 0.4
    scene.sound(1.0)
    scene.pilots(2.0)
    assert scene.ratio_error() < 1e-3
    assert scene.errors(2.0)[0].max() < 0.003


def test_a_user_who_moves_between_pilots_and_report_does_not_spoil_the_ratios():
    errors = []
    for seed in range(10):
        scene = Scene(seed)
        scene.pilots(0.0)
        scene.walked[0] = 0.15  # A quarter of its power.
        scene.sound(0.0)
        errors.append(scene.ratio_error())
    assert decibels(np.median(errors)) < -30  # Equal weights would leave -18 dB.


def test_calibrated_chains_are_not_disturbed_by_the_noise_of_their_measurement():
    assert np.median([sounded(seed, calibrated=True, noise=0.01).ratio_error() for seed in range(5)]) < 1e-9


def test_drift_of_the_ratios_is_followed():
    scene = sounded(10, receivers=8)
    drift = np.exp(0.1j * scene.rng.standard_normal(16))
    for frame in (1, 2, 3):
        scene.transmit = scene.transmit * drift
        scene.pilots(frame)
        scene.sound(frame)
    assert scene.ratio_error() < 1e-3


def test_a_good_transfer_passes_as_it_is_when_the_sounding_is_stale():
    scene = Scene(11, receivers=8, calibrated=True)
    waves = Waves(scene, 1e-3, 1e-3)
    scene.pilots(0.0, plane_waves=waves)
    scene.sound(0.0)
    scene.redraw()
    scene.pilots(1.0, plane_waves=waves)
    assert np.allclose(scene.fusion.estimate(1.0).channel, waves.last.channel, rtol=0.01)


def test_a_transfer_and_an_aged_sounding_together_beat_either():
    scene = Scene(12, users=24, antennas=32, receivers=8, calibrated=True)
    waves = Waves(scene, 0.1, 0.1)
    scene.pilots(0.0, plane_waves=waves)
    scene.sound(0.0)
    scene.walked += 0.09  # Which changes 0.1 of the power too.
    scene.pilots(1.0, plane_waves=waves)
    assert scene.errors(1.0)[0].mean() < 0.7 * 0.1 * 0.75


def test_a_transfer_that_says_nothing_is_tried_ever_less_often_until_it_works():
    scene = Scene(13, calibrated=True)
    waves = Waves(scene, 0.97, 0.97)
    for frame in range(64):
        scene.pilots(frame, plane_waves=waves)
        assert not scene.fusion.estimate(frame).channel[..., scene.transmit_only].any()
    assert waves.calls == 7  # In the frames 2^n - 1.
    waves.true = waves.claimed = 0.01
    for frame in range(64, 97):
        scene.pilots(frame, plane_waves=waves)
        true, _ = scene.errors(frame)
    assert true.max() < 0.03


@pytest.mark.parametrize("calibrated", [True, False])
def test_a_transfer_that_a_sounding_refutes_is_neither_used_nor_computed(calibrated):
    scene = Scene(14, antennas=64, receivers=8, calibrated=calibrated)
    waves = Waves(scene, 1.0, 0.01)
    scene.pilots(0.0, plane_waves=waves)
    scene.sound(0.0)
    scene.redraw()
    scene.pilots(1.0, plane_waves=waves)
    assert not scene.fusion.estimate(1.0).channel[..., scene.transmit_only].any()
    assert waves.calls == calibrated


@pytest.mark.parametrize(("users", "spread"), [(4, 0.0), (3, 0.1)])
def test_beam_reports_alone_teach_the_ratios(users, spread):
    scene = Scene(15, users=users, spread=spread)
    for frame in range(3):
        scene.pilots(frame)
        scene.sound_beams(sounding_beams(scene.fusion.estimate(frame).channel, BAND), frame)
    assert decibels(scene.ratio_error()) < -25


@pytest.mark.parametrize("moved", [False, True])
def test_a_lost_beam_report_is_made_up_by_the_last_unless_the_user_has_moved(moved):
    scene = Scene(16, receivers=8, calibrated=True)
    waves = Waves(scene, 0.3, 0.3)
    beams = sounding_beams(scene.downlink, BAND)
    scene.pilots(0.0, plane_waves=waves)
    scene.sound_beams(beams, 0.0)
    scene.walked[0] = moved
    scene.pilots(1.0, plane_waves=waves)
    scene.sound_beams(beams.copy(), 1.0, lost=[0])
    csi = scene.fusion.estimate(1.0).of([0])
    through = (np.einsum("fm,sfm->fs", each[0], beams) for each in (csi.channel, scene.downlink))
    assert (aligned_nmse(*through, BAND) < 1e-3) != moved
    assert (error_power(csi, beams).mean() < 0.1 * error_power(replace(csi, sounded=None), beams).mean()) != moved


@settings(max_examples=40)
@given(seeds, st.integers(1, 3), st.integers(1, 5), st.sampled_from([0, 1e-3, 30]), st.text("PCRLWD", max_size=8))
def test_any_sequence_gives_a_finite_estimate(seed, users, receivers, noise, steps):
    scene = Scene(seed, users=users, antennas=5, receivers=receivers, paths=2, noise=noise)
    scene.pilots(0.0)
    for time, step in enumerate(steps):
        {
            "P": lambda time=time: scene.pilots(time, ageing_rate=1.0, plane_waves=Waves(scene, 0.1, 0.1)),
            "C": lambda time=time: scene.sound(time),
            "L": lambda time=time: scene.sound(time, lost=[0]),
            "R": lambda time=time: scene.sound_beams(sounding_beams(scene.fusion.estimate(time).channel, BAND), time),
            "W": lambda: scene.walked.fill(scene.rng.random()),
            "D": scene.redraw,
        }[step]()
        csi = scene.fusion.estimate(time)
        assert np.isfinite(csi.channel).all()
        assert np.isfinite(csi.error_var).all()
        assert (csi.error_var >= 0).all()


def test_bad_input_is_named():
    fusion = dsp.ChannelFusion([0, 2], 4, BAND)
    with pytest.raises(ValueError, match="take_pilots first"):
        fusion.estimate(0.0)
    with pytest.raises(ValueError, match=r"must be \(24, 2\)"):
        fusion.take_pilots(dsp.ChannelEstimate(np.ones((1, 24, 4)), 0.1, 0.1))
    with pytest.raises(ValueError, match="subcarriers"):
        dsp.ChannelFusion([0, 2], 4, [0.5, 1.5])


@pytest.mark.parametrize("calibrated", [True, False])
def test_plane_waves_that_beam_reports_do_not_bear_out_give_way_until_the_ratios_are_known(calibrated):
    scene = Scene(17, calibrated=calibrated)
    waves = Waves(scene, 0.01, 0.01)
    for frame in range(4):
        scene.pilots(frame, plane_waves=waves)
        beams = sounding_beams(scene.fusion.estimate(frame).channel, BAND)
        scene.sound_beams(beams, frame)
        assert beams[..., scene.transmit_only].any() == (calibrated or frame == 0)
    assert scene.ratio_error() < 0.003


def test_one_users_poor_sounding_does_not_discredit_the_others_plane_waves():
    scene = Scene(18, users=2, receivers=8, calibrated=True)
    waves = Waves(scene, 1e-3, 1e-3)
    scene.pilots(0.0, plane_waves=waves)
    reports = scene.measured(scene.downlink)
    reports.channel[0][:, scene.transmit_only] = complex_normal(scene.rng, len(BAND), 8)
    scene.fusion.take_soundings(reports)
    scene.redraw()
    scene.pilots(1.0, plane_waves=waves)
    assert scene.errors(1.0)[0][1] < 0.002


@pytest.mark.parametrize("walked", [0.05, 0.1, 0.2, 0.4])
def test_a_half_stale_sounding_never_costs_rate_against_the_two_way_antennas_alone(walked):
    rates = np.zeros(2)
    for seed in range(6):
        scene = sounded(seed, antennas=40, receivers=10, calibrated=True, noise=1e-4)
        scene.walked += walked
        scene.pilots(1.0)
        for which, (csi, antennas) in enumerate([(scene.fusion.estimate(1.0), ...), (scene.uplink, scene.receive)]):
            weights = error_aware_weights(replace(csi, noise_var=0.01))
            rates[which] += np.log2(1 + dsp.downlink_sinr(scene.downlink[:, :, antennas], weights, 0.01)).sum()
    assert rates[0] > 0.995 * rates[1]


def test_an_error_that_a_report_does_not_own_up_to_shows_against_the_pilots():
    scene = Scene(19, antennas=32, receivers=8, spread=0.1, noise=1e-4)
    scene.pilots(0.0)
    scene.fusion.take_soundings(scene.measured(scene.downlink + 0.1 * complex_normal(scene.rng, 4, len(BAND), 32)))
    true, expected = (decibels(each.mean()) for each in scene.errors(0.0))
    assert abs(true - expected) < 4  # The report's own word is 20 dB too hopeful.


def test_a_new_sounding_takes_the_place_of_the_last_report_of_beams():
    scene = sounded(20, calibrated=True)
    scene.sound_beams(sounding_beams(scene.downlink, BAND), 0.0)
    scene.pilots(1.0)
    scene.sound(1.0)
    beams = sounding_beams(scene.downlink, BAND)
    scene.sound_beams(beams, 1.0, lost=[0])
    assert 0 not in scene.fusion._beam_reports
    assert np.isinf(scene.fusion.estimate(1.0).sounded.error_var[0])


def test_change_that_only_the_other_antennas_suffer_is_learnt_from_the_soundings():
    scene = sounded(21, antennas=32, receivers=8, spread=0.1, noise=1e-3)
    for frame in range(1, 9):
        scene.transmit[:, scene.transmit_only] *= np.exp(0.08j * scene.rng.standard_normal(24))
        scene.pilots(frame)
        true, expected = (decibels(each.mean()) for each in scene.errors(frame))
        scene.sound(frame)
    assert abs(true - expected) < 3.5  # The two-way antennas alone would claim 8 dB less.


def test_a_doubtful_transfer_is_tried_again_only_behind_the_downlink():
    scene = Scene(22, calibrated=True)
    scene.fusion, waves, ahead = dsp.ChannelFusion(scene.receive, 16, BAND, defer=True), Waves(scene, 0.97, 0.97), 0
    for frame in range(32):
        scene.pilots(frame, plane_waves=waves)
        before = waves.calls
        scene.fusion.estimate(frame)
        ahead += waves.calls - before
        scene.fusion.learn()
    assert (ahead, waves.calls) == (2, 6)


def test_a_transfer_is_asked_for_the_time_of_the_estimate():
    scene, asked = Scene(23, calibrated=True), []
    waves = Waves(scene, 0.01, 0.01)
    scene.pilots(0.0, plane_waves=lambda users, time: asked.append(time) or waves(users, time))
    for time in (0.001, 0.002):
        scene.fusion.estimate(time)
    assert asked == [0.001, 0.002]
