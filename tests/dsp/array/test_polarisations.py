"""An array of crossed pairs, in everything of `dsp.array` that reads a geometry."""

import numpy as np
import pytest

import dsp
from dsp.array.calibration import Calibration, calibrate_from_probe
from dsp.array.selection import SELECTIONS, one_path_bound, side_lobes
from testbed.settings.array import ArraySettings
from tests.dsp.transfer.plain_numpy import complex_normal

PAIRS = dsp.ArrayGeometry(16, polarisations=2)


def test_the_ports_of_one_polarisation_come_before_those_of_the_other():
    geometry = ArraySettings(antennas=12, receivers=4, rows=2, polarisations=2).geometry
    assert (geometry.antennas, geometry.shape, geometry.indices[10].tolist()) == (12, (2, 2, 3), [1, 1, 1])
    np.testing.assert_allclose(geometry.steering(0.3, 0.2), np.tile(dsp.ArrayGeometry(3, 2).steering(0.3, 0.2), 2))
    places = [[0, 0, 0], [0.5, 0, 0], [1.5, 0.2, 0]]
    assert dsp.ArrayGeometry.from_positions(places, polarisations=2).offsets.tolist() == places * 2


@pytest.mark.parametrize("keys", [{"antennas": 7}, {"antennas": 6, "rows": 2}, {"antennas": 6, "group": 2}])
def test_ports_that_make_no_two_panels_are_refused(keys):
    with pytest.raises(ValueError, match="two polarisations"):
        ArraySettings(receivers=2, polarisations=2, **keys)


@pytest.mark.parametrize("method", SELECTIONS)
@pytest.mark.parametrize(("receivers", "group", "shares"), [(8, 2, [4, 4]), (1, 1, [1, 0]), (31, 1, [16, 15])])
def test_each_polarisation_gets_half_of_the_receivers(method, receivers, group, shares):
    receive = dsp.select_receivers(PAIRS, receivers, method, group=group)
    assert np.bincount(np.unique(receive) // 16, minlength=2).tolist() == shares


def test_polarisations_add_in_power_so_that_interleaved_combs_keep_their_grating_lobe():
    receive = [*range(0, 16, 2), *range(17, 32, 2)]
    assert dsp.beam_pattern(receive, PAIRS, np.pi / 2) == pytest.approx(1)
    assert side_lobes(np.isin(np.arange(32), receive), PAIRS).max() == pytest.approx(1)


def test_the_bound_counts_one_angle_and_two_gains():
    assert dsp.cramer_rao_nmse([0.3], [[1, 1j]], range(32), PAIRS, 0.1) == pytest.approx(5 * 0.1 / (2 * 32))
    assert dsp.cramer_rao_nmse([0.3], [[1, 0]], range(32), PAIRS, 0.1) == pytest.approx(5 * 0.1 / (2 * 16))
    assert dsp.cramer_rao_nmse([0.3], [[1, 1]], range(16), PAIRS, 0.1) == np.inf
    receive = [0, 3, 4, 9, 18, 29, 31]
    numerical = dsp.cramer_rao_nmse([0.4], [[1, -1j]], receive, PAIRS, 1.0)
    assert one_path_bound(np.isin(np.arange(32), receive), PAIRS) == pytest.approx(numerical)


def test_a_probe_that_is_turned_between_places_still_calibrates():
    rng, receive, subcarriers = np.random.default_rng(0), np.array([0, 5, 9, 17, 22, 31]), np.arange(16)
    transmit, hear = (np.tile(np.exp(2j * np.pi * rng.random(count)), (16, 1)) for count in (32, 6))
    waves = PAIRS.steering([0.0, 0.4, -0.6]) * np.repeat([[1, 1], *complex_normal(rng, 2, 2)], 16, axis=1)
    places = [[Calibration(transmit * wave, hear * wave[receive])] for wave in waves]
    found, *_ = calibrate_from_probe(places, subcarriers, PAIRS, receive, gate=0.1)
    for ratio in (found.transmit / transmit, found.receive / hear):
        np.testing.assert_allclose(ratio / ratio[:, :1], 1, atol=1e-3)
