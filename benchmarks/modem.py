"""Speed of the modem: uplink samples to soft bits (LMMSE, 16-QAM) and downlink symbols to samples (zero forcing)."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import scipy.fft

from benchmarks.timing import Row, median_seconds
from dsp.mimo.detection import detect
from dsp.mimo.precoding import precode, zero_forcing
from dsp.modem.ofdm import Ofdm
from dsp.modem.qam import map_bits, soft_demap

ANTENNAS, RECEIVERS, USERS, SYMBOLS, BITS, NOISE_VAR = 128, 32, 10, 14, 4, 0.1
SMALL, LARGE = Ofdm(64, 16, 52), Ofdm(1024, 72, 832)


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return (rng.standard_normal((*shape, 2), np.float32) * 0.5**0.5).view(np.complex64)[..., 0]


class _Link:
    """One slot's inputs. Each direction does its work in four ways: `ours`, `numpy`, `bare` and `sionna`."""

    def __init__(self, ofdm: Ofdm, antennas: int) -> None:
        rng = np.random.default_rng(0)
        self.ofdm = ofdm
        self.channel = _gaussian(rng, USERS, ofdm.used, antennas)
        self.symbols = map_bits(rng.integers(0, 2, (USERS, SYMBOLS, ofdm.used * BITS)), BITS)
        self.samples = ofdm.modulate(precode(self.symbols, self.channel))
        self.samples += NOISE_VAR**0.5 * _gaussian(rng, *self.samples.shape)
        self._rows = np.ascontiguousarray(self.channel.transpose(1, 0, 2))
        self._columns = np.ascontiguousarray(self._rows.conj().mT)
        self._streams = np.ascontiguousarray(self.symbols.transpose(2, 0, 1))

    def _windows(self) -> np.ndarray:
        return self.samples.reshape(-1, SYMBOLS, self.ofdm.symbol_length)[..., self.ofdm.cyclic_prefix :]

    def bare(self) -> None:
        """The FFTs and three matrix products alone (Gram matrix, weights, data), which cost the same either way."""
        scipy.fft.fft(self._windows())
        (self._rows @ self._columns) @ self._rows
        self._columns @ self._streams


class Uplink(_Link):
    name, work = "Uplink", "Uplink, samples to soft bits"

    def __init__(self, ofdm: Ofdm) -> None:
        super().__init__(ofdm, RECEIVERS)

    def ours(self) -> np.ndarray:
        symbols, error_var = detect(self.ofdm.demodulate(self.samples), self.channel, NOISE_VAR, "lmmse")
        return soft_demap(symbols, error_var[:, None], BITS)

    def numpy(self) -> np.ndarray:
        grid = scipy.fft.fft(self._windows(), norm="ortho")[..., self.ofdm.subcarriers]
        matched = self._rows.conj()
        weights = np.linalg.solve(matched @ self._rows.mT + NOISE_VAR * np.eye(USERS, dtype=np.float32), matched)
        gain = np.einsum("fkn,fkn->fk", weights, self._rows).real[..., None]
        symbols = weights @ np.ascontiguousarray(grid.transpose(2, 0, 1)) / gain
        axes = np.ascontiguousarray(symbols.transpose(1, 2, 0)).view(np.float32).reshape(USERS, SYMBOLS, -1, 2)
        inner, outer, far_inner, far_outer = ((axes - level / 10**0.5) ** 2 for level in (1, 3, -1, -3))
        sign = np.minimum(far_inner, far_outer) - np.minimum(inner, outer)
        size = np.minimum(outer, far_outer) - np.minimum(inner, far_inner)
        llr = np.concatenate([sign, size], axis=-1) * (gain / (1 - gain)).transpose(1, 2, 0)[..., None]
        return llr.reshape(USERS, SYMBOLS, -1)

    def sionna(self) -> Callable[[], np.ndarray]:
        import torch
        from sionna.phy import mapping, mimo, ofdm

        demodulate = ofdm.OFDMDemodulator(self.ofdm.fft_size, 0, self.ofdm.cyclic_prefix, device="cpu")
        demap = mapping.Demapper("maxlog", "qam", BITS, device="cpu")
        samples, noise = torch.from_numpy(self.samples), NOISE_VAR * torch.eye(RECEIVERS, dtype=torch.complex64)
        channel = torch.from_numpy(self._rows).mT.expand(SYMBOLS, -1, -1, -1)

        def run() -> np.ndarray:
            grid = demodulate(samples)[..., self.ofdm.subcarriers + self.ofdm.fft_size // 2]
            symbols, error_var = mimo.lmmse_equalizer(grid.permute(1, 2, 0), channel, noise)
            return -demap(symbols.permute(2, 0, 1), error_var.permute(2, 0, 1)).numpy()

        return run


class Downlink(_Link):
    name, work = "Downlink", "Downlink, symbols to samples"

    def __init__(self, ofdm: Ofdm) -> None:
        super().__init__(ofdm, ANTENNAS)

    def ours(self) -> np.ndarray:
        return self.ofdm.modulate(precode(self.symbols, zero_forcing(self.channel)))

    def numpy(self) -> np.ndarray:
        matched = self._rows.conj()
        weights = np.linalg.solve(matched @ self._rows.mT, matched)
        weights *= 1 / np.sqrt(np.vecdot(weights, weights).real[..., None])
        spectrum = np.zeros((ANTENNAS, SYMBOLS, self.ofdm.fft_size), np.complex64)
        spectrum[..., self.ofdm.subcarriers] = (weights.mT @ self._streams).transpose(1, 2, 0)
        body = scipy.fft.ifft(spectrum, norm="ortho", overwrite_x=True)
        return np.concatenate([body[..., -self.ofdm.cyclic_prefix :], body], axis=-1).reshape(ANTENNAS, -1)

    def sionna(self) -> Callable[[], np.ndarray]:
        import torch
        from sionna.phy import mimo, ofdm

        modulate = ofdm.OFDMModulator(self.ofdm.cyclic_prefix, device="cpu")
        symbols = torch.from_numpy(self.symbols).permute(1, 2, 0)
        channel = torch.from_numpy(self._rows).expand(SYMBOLS, -1, -1, -1)

        def run() -> np.ndarray:
            grid = torch.zeros((ANTENNAS, SYMBOLS, self.ofdm.fft_size), dtype=torch.complex64)
            used = self.ofdm.subcarriers + self.ofdm.fft_size // 2
            grid[..., used] = mimo.rzf_precoder(symbols, channel).permute(2, 0, 1)
            return modulate(grid).numpy()

        return run


def _require_same(ours: np.ndarray, theirs: np.ndarray) -> None:
    if not np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs):
        raise RuntimeError("the rivals give different answers, so their times cannot be compared")


def _numpy_row(link: Uplink | Downlink) -> Row:
    _require_same(link.ours(), link.numpy())
    ours, numpy, bare = median_seconds(link.ours, link.numpy, link.bare, rounds=301 if link.ofdm is SMALL else 21)
    return Row(
        f"{link.work}, FFT {link.ofdm.fft_size}",
        f"NumPy and scipy.fft, one solve per subcarrier: {numpy * 1e3:.2f} ms",
        f"{ours * 1e3:.2f} ms, {numpy / ours:.1f} times faster; {ours / bare:.1f} times the bare FFTs and products",
        "2 times faster",
        numpy >= 2 * ours,
    )


def _sionna_row(link: Uplink | Downlink) -> Row:
    work, baseline = f"{link.work}, FFT {link.ofdm.fft_size}", "Sionna, which solves per resource element"
    if not (find_spec("sionna") and find_spec("torch")):
        return Row(work, baseline, "not installed", "report", None)
    import torch

    torch.set_num_threads(1)
    rival = link.sionna()
    _require_same(link.ours(), rival())
    ours, sionna = median_seconds(link.ours, rival, rounds=3)
    return Row(work, f"{baseline}: {sionna * 1e3:.0f} ms", f"{sionna / ours:.0f} times faster", "report", None)


def rows() -> list[Row]:
    """M=128, N=32, K=10 and 14 symbols, through the functions that the link calls."""
    links = [direction(ofdm) for direction in (Uplink, Downlink) for ofdm in (SMALL, LARGE)]
    return [*map(_numpy_row, links), *map(_sionna_row, links)]
