import numpy as np
import pytest

from dsp import ChannelEstimate, zero_forcing
from dsp.mimo.error import error_power
from dsp.streams.choice import choose_ranks, stream_channels
from dsp.streams.joint_receiver import COVERS, equalise_jointly
from dsp.streams.rows import StreamMap

SUBCARRIERS = np.r_[-26:0, 1:27]


def normal(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def qpsk(rng, *shape):
    return 1j ** rng.integers(4, size=shape)


@pytest.mark.parametrize("antennas", [2, 4])
def test_a_users_streams_meet_its_strongest_singular_values(antennas):
    channel = normal(np.random.default_rng(antennas), 3 * antennas, 1, 8)
    streams = stream_channels(ChannelEstimate(channel, np.array(0.1), 1.0), StreamMap(3, antennas, 2))
    singular = np.linalg.svd(channel.reshape(3, antennas, 8), compute_uv=False)[:, :2]
    assert np.allclose(np.linalg.norm(streams.channel, axis=(1, 2)), singular.ravel())
    assert np.allclose(streams.error_var, 0.1)


def test_a_streams_error_is_its_ports_errors_in_the_shares_that_it_takes():
    rng = np.random.default_rng(0)
    channel = np.array([3, 4j])[:, None, None] * normal(rng, 1, 8)
    ports = ChannelEstimate(channel, rng.random((2, 8)), 1.0, error_basis=normal(rng, 2, 3, 8))
    beam = normal(rng, 1, 1, 8)
    each = [error_power(ports.of([port]), beam) for port in (0, 1)]
    assert np.allclose(error_power(stream_channels(ports, StreamMap(1, 2)), beam), 0.36 * each[0] + 0.64 * each[1])


@pytest.mark.parametrize(
    ("noise_var", "error_var", "most", "ranks"),
    [(1e-3, 0, 8, [2, 1]), (1e-3, 0, 2, [1, 1]), (3, 0, 8, [1, 1]), (1e-3, 3, 8, [1, 1])],
)
def test_a_second_stream_is_sent_only_where_it_is_worth_its_power(noise_var, error_var, most, ranks):
    channel, rows = np.diag([1, 0.5, 1, 0.01, 1, 1]).astype(complex)[:, None], StreamMap(3, 2, 2)
    csi = stream_channels(ChannelEstimate(channel, np.array(error_var), noise_var), rows)

    def shared_power(served):
        return zero_forcing(served.channel) / len(served.channel) ** 0.5

    assert choose_ranks(csi, rows, [0, 1], shared_power, most) == dict(enumerate(ranks))


@pytest.mark.parametrize(("antennas", "rank", "interferers"), [(2, 1, 0), (2, 1, 1), (2, 2, 0), (4, 2, 2)])
@pytest.mark.parametrize("noise_var", [0.1, 1e-3])
def test_the_joint_receiver_comes_near_the_one_that_knows_every_gain(antennas, rank, interferers, noise_var):
    rng, users = np.random.default_rng(0), 20
    taps = np.exp(-2j * np.pi * np.array([5.3, 6.1, 7.4])[:, None] * SUBCARRIERS / 64)
    gains = (normal(rng, users, antennas, rank, 3) @ taps / 3**0.5).transpose(0, 3, 1, 2)
    pilots, data = qpsk(rng, users, 2, 52), qpsk(rng, users, rank, 100, 52)
    sent = np.concatenate([COVERS[:rank, :, None] * pilots[:, None], data], axis=2)
    others = normal(rng, users, antennas, interferers)  # As strong as the user's own streams.
    grid = np.einsum("ufar,ursf->uasf", gains, sent) + noise_var**0.5 * normal(rng, users, antennas, 102, 52)
    grid += np.einsum("uai,uisf->uasf", others, qpsk(rng, users, interferers, 102, 52))

    symbols, error_var = equalise_jointly(grid, pilots, SUBCARRIERS, rank)
    unwanted = others @ others.conj().mT + noise_var * np.eye(antennas)
    least = np.linalg.inv(gains.conj().mT @ np.linalg.solve(unwanted[:, None], gains) + np.eye(rank))
    best = 1 / np.diagonal(least, axis1=-2, axis2=-1).real.swapaxes(1, 2) - 1
    measured = np.mean(abs(symbols - data) ** 2, axis=2)
    assert 0 < np.mean(10 * np.log10(measured * best)) < 1
    assert abs(np.mean(10 * np.log10(measured / error_var))) < 0.5


def test_a_gain_with_a_weak_tail_in_delay_costs_little_more():
    rng, delays = np.random.default_rng(0), np.arange(-20, 21)
    taps = (
        np.exp(-2j * np.pi * delays[:, None] * SUBCARRIERS / 64)
        * np.where(delays, 0.1 / np.hypot(1, delays), 1)[:, None]
    )
    gains = np.exp(2j * np.pi * rng.random((100, 2, 41))) @ taps  # Each stream reaches one antenna.
    pilots, data = qpsk(rng, 100, 2, 52), qpsk(rng, 100, 2, 20, 52)
    sent = np.concatenate([COVERS[:, :, None] * pilots[:, None], data], axis=2)
    symbols, _ = equalise_jointly(gains[:, :, None] * sent + 0.05 * normal(rng, 100, 2, 22, 52), pilots, SUBCARRIERS, 2)
    loss = np.mean(abs((symbols - data) * gains[:, :, None]) ** 2) / 0.05**2
    assert loss < 1.5  # What two pilots cost a single stream, with no smoothing.
