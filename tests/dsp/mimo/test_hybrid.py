import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsp.mimo.hybrid import eigen_combiner, phased_zero_forcing, subarray_zero_forcing, successive_subarrays


def rayleigh(seed, users, antennas):
    return np.random.default_rng(seed).standard_normal((users, antennas, 2)) @ [1, 1j] / 2**0.5


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 4))
def test_precoders_null_other_users_at_unit_power_and_combiners_keep_noise_white(seed, users):
    channel = rayleigh(seed, users, 32)
    for weights in (phased_zero_forcing(channel), subarray_zero_forcing(channel, 8, 0.1)):
        assert np.linalg.norm(weights, axis=1) == pytest.approx(1, abs=1e-5)
        assert abs(channel @ weights.T * (1 - np.eye(users))).max() < 1e-3
    for subarrays in (False, True):
        combiner = eigen_combiner(channel, 8, subarrays)
        assert np.allclose(combiner @ combiner.conj().T, np.eye(len(combiner)))


def test_phase_shifters_keep_a_quarter_of_pi_of_the_array_gain():
    channel = rayleigh(0, 1, 4096)
    for beams in (phased_zero_forcing(channel), eigen_combiner(channel, 4, False)):
        assert np.sum(abs(channel @ beams.T) ** 2) / np.sum(abs(channel) ** 2) == pytest.approx(np.pi / 4, abs=0.02)


def test_cancellation_turns_the_second_sub_array_to_the_user_that_the_first_left_out():
    channel = np.array([[1, 1, 1, 1], [0.9, -0.9, 0.9, -0.9]], complex)
    beams = successive_subarrays(channel, 2, 0.01)
    assert np.allclose(abs(beams), np.kron(np.eye(2), [1, 1]) / 2**0.5)
    assert np.allclose(abs(channel @ beams.T), np.diag([1, 0.9]) * 2**0.5)


def test_unequal_sub_arrays_are_refused():
    with pytest.raises(ValueError, match="must divide"):
        successive_subarrays(rayleigh(0, 2, 10), 4, 0.1)
