"""The CDL against the figures of TR 38.901, and the ports and polarisations of every model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0

import testbed
from sim_backend.channels.cdl import CdlChannel
from testbed.radios.simulation import build_world

DOPPLER = 10 * 3.5e9 / 299_792_458
CENTRE = np.zeros(1)


def world(antennas=1, preset="paper", **keys):
    sizes = {"array.antennas": 2, "array.receivers": 2, "users.count": 256, "users.at_once": 1}
    config = testbed.load_config(preset, sizes | {key.replace("__", "."): value for key, value in keys.items()})
    return replace(build_world(config), user_antennas=antennas)


def cdl(profile, antennas=1, element="isotropic", **keys):
    own = world(
        antennas, sim__cdl__profile=profile, sim__cdl__element=element, **{"sim__channel__max_angle_deg": 0} | keys
    )
    return CdlChannel(own)


def powers(channel, draws=12):
    """(clusters,) mean."""
    return np.mean([abs(channel.rays(frame, 0, 0).signature) ** 2 for frame in range(draws)], axis=(0, 1, 3))


@pytest.mark.parametrize(("profile", "k_factor_db"), [("A", None), ("B", None), ("C", None), ("D", 13.3), ("E", 22)])
def test_the_delay_spread_and_the_k_factor_are_the_standards(profile, k_factor_db):
    channel = cdl(profile, sim__cdl__delay_spread="100 ns")
    power, delay = powers(channel), channel.rays(0, 0, 0).delay[0]
    assert power.sum() == pytest.approx(1, abs=0.03)
    assert np.sqrt(np.cov(delay, aweights=power, ddof=0)) == pytest.approx(100e-9, rel=0.04)
    if k_factor_db:
        assert 10 * np.log10(power[0] / power[1]) == pytest.approx(k_factor_db, abs=0.3)


@pytest.mark.parametrize(("profile", "azimuth", "spread"), [("B", 9.3, 10), ("C", -46.6, 2)])
def test_the_first_cluster_leaves_at_its_angle_with_its_spread_turned_to_the_users_bearing(profile, azimuth, spread):
    keys = {"array__antennas": 4, "array__rows": 2, "sim__channel__user_angles_deg": [20] * 256}
    waves = cdl(profile, **keys)._draw(0).waves[0, 0]
    elevation = np.arcsin(-np.angle(waves[:, 2] / waves[:, 0]) / np.pi)
    found = np.degrees(np.arcsin(-np.angle(waves[:, 1] / waves[:, 0]) / np.pi / np.cos(elevation)))
    assert (found.mean(), found.std(), np.degrees(elevation).std()) == pytest.approx(
        (20 - azimuth, spread, 3), abs=0.01
    )


def test_the_element_is_3_db_down_at_32_5_degrees_and_30_db_behind():
    ahead, aside = (powers(cdl("D", element="38.901", sim__channel__user_angles_deg=[at] * 256)) for at in (0, 32.5))
    flat = powers(cdl("D"))
    # The direct path leaves 8.5 degrees down. Cluster 12 leaves at -132.1 degrees.
    assert 10 * np.log10(ahead[12] / ahead[0] * flat[0] / flat[12]) == pytest.approx(-30 + 0.2, abs=0.3)
    assert 10 * np.log10(aside[0] / aside[12] * ahead[12] / ahead[0]) == pytest.approx(-3, abs=0.3)


@pytest.mark.parametrize(("profile", "xpr_db"), [("A", 10), ("B", 8), ("C", 7)])
def test_the_cross_polar_ratio_is_the_standards(profile, xpr_db):
    signature = cdl(profile, 2, array__polarisations=2).rays(0, 0, 0).signature.reshape(256, 2, -1, 2)
    vertical, horizontal = (np.mean(abs(signature @ [1, sign]) ** 2, axis=(0, 2)) for sign in (1, -1))
    assert 10 * np.log10(vertical / horizontal) == pytest.approx([xpr_db, -xpr_db], abs=0.4)
    assert np.mean(np.sum(abs(signature) ** 2, axis=2)) == pytest.approx(1, abs=0.04)


def test_a_user_who_drives_towards_the_array_has_the_whole_doppler_shift_on_its_direct_path():
    channel = cdl("D", sim__cdl__speed=10, sim__cdl__headings_deg=[180] * 256)
    first, later = (channel.rays(0, time, 0).signature[:, 0] for time in (0, 1e-3))
    assert np.allclose(later / first, np.exp(2j * np.pi * DOPPLER * np.sin(np.radians(81.5)) * 1e-3), atol=1e-4)


def test_over_all_headings_the_correlation_in_time_is_clarkes():
    channel, times = cdl("C", sim__cdl__speed=10), np.arange(5) * 1.5e-3
    series = np.array([channel.rays(0, time, 0).signature.ravel() for time in times])
    correlation = series @ series[0].conj() / np.vdot(series[0], series[0])
    assert np.allclose(correlation, j0(2 * np.pi * DOPPLER * 0.96 * times), atol=0.06)  # The rays are 16 degrees up.


@pytest.mark.parametrize("lasting", [1e-4, 3e-3, 0.05])
def test_the_few_doppler_shifts_carry_a_burst_to_its_end(lasting):
    channel, band = cdl("B", 2, sim__cdl__speed=10, users__count=3), np.array([-5e6, 1e6])
    carried = channel.rays(0, 0.3, lasting).after(lasting).response(band)
    assert np.allclose(carried, channel.rays(0, 0.3 + lasting, 0).response(band), atol=5e-4)


def test_both_polarisations_and_all_ports_of_the_papers_model_share_their_angles():
    single, crossed = world(array__antennas=4), world(2, array__antennas=8, array__polarisations=2)
    one, both = (each.make_channel(each).rays(0, 0).signature for each in (single, crossed))
    gains = both.reshape(256, 2, 3, 2, 4) / one[:, None, :, None]
    assert np.allclose(gains, gains[..., :1])
    assert np.mean(abs(gains) ** 2, axis=(0, 2, 4)) == pytest.approx(np.ones((2, 2)), abs=0.06)
    vertical, horizontal = (np.mean(abs(gains[:, 0, ..., 0] @ [1, sign]) ** 2) for sign in (1, -1))
    assert 10 * np.log10(vertical / horizontal) == pytest.approx(8)


def test_a_users_antennas_in_the_room_stand_half_a_wavelength_apart_and_walk_together():
    half = 299_792_458 / 2.45e9 / 4

    def room(antennas, shifts):
        places = [[x + shift, y] for x, y in ([3, 4], [5, 3]) for shift in shifts]
        walk = {"sim__room__walkers": list(range(len(shifts))), "sim__room__destinations": [[3 + s, 6] for s in shifts]}
        own = world(antennas, "lab", users__count=len(places), sim__room__user_positions=places, **walk)
        return own.make_channel(own).rays(0, 0.7).after(4e-4).response(np.array([3e6]))

    assert np.allclose(room(2, [0]), room(1, [-half, half]), atol=3e-4)


def test_the_room_refuses_two_polarisations():
    with pytest.raises(testbed.InputError, match="one polarisation"):
        world(1, "lab", array__polarisations=2, users__count=2)
