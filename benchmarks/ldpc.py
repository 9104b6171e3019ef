"""The LDPC decoder against Sionna's and our Viterbi decoder, and the thresholds of link adaptation's table.

python -m benchmarks.ldpc [FOLDER of code words]
"""

import re
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.command import call_with_arguments
from benchmarks.timing import median_seconds
from dsp import BlockCode, NrLdpc, TransportCode, map_bits, soft_demap
from dsp.fec.block_code import CODE_RATES
from testbed.mac.mcs import MCS_TABLE, REFERENCE_SYMBOLS

SIONNA_THRESHOLDS = {(600, 1248, 2): 1.2, (1248, 2496, 4): 6.5, (2496, 3744, 6): 13.9, (4160, 4992, 8): 22.4}
"""For k, n and the bits of a symbol: the Es/N0 in dB at which Sionna 2.2 loses one block in ten, in AWGN."""
_BLOCKS, _TIMED_BLOCKS, _WORKING_MARGIN_DB = 2000, 32, 0.5


def noisy_llr(coded: np.ndarray, bits_per_symbol: int, es_n0_db: float, rng: np.random.Generator) -> np.ndarray:
    """The soft bits of (..., n) coded bits after Gray QAM and white Gaussian noise."""
    symbols, noise_var = map_bits(coded, bits_per_symbol), 10 ** (-es_n0_db / 10)
    noise = rng.standard_normal((*symbols.shape, 2), np.float32).view(np.complex64)[..., 0]
    return soft_demap(symbols + noise * np.float32(noise_var / 2) ** 0.5, noise_var, bits_per_symbol)


def threshold_db(code: NrLdpc | TransportCode, bits_per_symbol: int, start_db: float, blocks: int) -> float:
    """The Es/N0 at which a tenth of the blocks fail, by steps of 0.1 dB from a guess."""
    rng = np.random.default_rng(0)
    if isinstance(code, NrLdpc):
        sent = rng.integers(0, 2, (blocks, code.k), np.uint8)
    else:
        sent = rng.integers(0, 256, (blocks, code.payload_bytes), np.uint8)
    coded = code.encode(sent)

    def excess(es_n0_db: float) -> float:
        llr = noisy_llr(coded, bits_per_symbol, es_n0_db, rng)
        failed = (code.decode(llr) != sent).any(axis=1) if isinstance(code, NrLdpc) else ~code.decode(llr)[1]
        return np.log((failed.sum() + 0.5) / blocks / 0.1)

    at, here = start_db, excess(start_db)
    step = 0.1 if here > 0 else -0.1
    while (there := excess(at + step)) * step > 0:
        at, here = at + step, there
    return at + step * here / (here - there)


def _sionna(code: NrLdpc, llr: np.ndarray) -> Callable[[], np.ndarray]:
    """With its defaults, as for the thresholds: 20 iterations of flooding belief propagation."""
    import torch
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    torch.set_num_threads(1)
    decoder = LDPC5GDecoder(LDPC5GEncoder(code.k, code.n, code.bits_per_symbol, device="cpu"), device="cpu")
    logits = torch.from_numpy(-llr)
    return lambda: decoder(logits).numpy()


def _speeds(code: NrLdpc, es_n0_db: float) -> str:
    rng = np.random.default_rng(1)
    bits = rng.integers(0, 2, (_TIMED_BLOCKS, code.k), np.uint8)
    llr = noisy_llr(code.encode(bits), code.bits_per_symbol, es_n0_db, rng)
    rate = min(CODE_RATES, key=lambda name: abs(int(name[0]) / int(name[2]) - code.k / code.n))
    viterbi = BlockCode(code.n, rate)  # Its time does not depend on the soft bits.
    ours, theirs = median_seconds(lambda: code.decode(llr), lambda: viterbi.decode(llr), rounds=31)
    cells = f"{bits.size / ours / 1e6:.0f} | {code.k / ours / (8 * viterbi.payload_bytes / theirs):.1f}"
    if not (find_spec("sionna") and find_spec("torch")):
        return f"{cells} | not installed"
    rival = _sionna(code, llr)
    if min((decoded == bits).all(axis=1).mean() for decoded in (rival(), code.decode(llr))) < 0.9:
        raise RuntimeError("a decoder fails at this SNR, so the times cannot be compared")
    ours, theirs = median_seconds(lambda: code.decode(llr), rival, rounds=3)
    return f"{cells} | {theirs / ours:.0f}"


def _compare_code_words(folder: Path) -> None:
    """`vectors.npz` holds `k…_n…_q…_bits` (words, k) and `…_coded` (words, 4 redundancy versions, n)."""
    with np.load(folder / "vectors.npz") as vectors:
        for name in (key.removesuffix("_bits") for key in vectors if key.endswith("_bits")):
            code = NrLdpc(*map(int, re.findall(r"\d+", name)[:3]))
            ours = np.stack([code.encode(vectors[f"{name}_bits"], rv) for rv in range(4)], axis=1)
            print(f"{name}: {np.count_nonzero(ours != vectors[f'{name}_coded'])} of {ours.size} bits differ")


def main(code_words: str | None = None) -> None:
    """Print Markdown. Speeds are on one thread, half a decibel above Sionna's threshold."""
    if code_words:
        _compare_code_words(Path(code_words))
    print(
        "| k, n, bits a symbol | Sionna, dB | Ours, dB | Mbit/s | Times Viterbi | Times Sionna |\n" + "|---" * 6 + "|"
    )
    for size, es_n0_db in SIONNA_THRESHOLDS.items():
        code = NrLdpc(*size)
        ours, speeds = (
            threshold_db(code, code.bits_per_symbol, es_n0_db - 0.3, _BLOCKS),
            _speeds(code, es_n0_db + _WORKING_MARGIN_DB),
        )
        print(f"| {', '.join(map(str, size))} | {es_n0_db} | {ours:.2f} | {speeds} |")
    print("\n| Modulation | Rate, 1024ths | Threshold in the table, dB | Measured, dB |\n" + "|---" * 4 + "|")
    for mcs, tabled_db in MCS_TABLE.items():
        transport = TransportCode(REFERENCE_SYMBOLS * mcs.bits_per_symbol, mcs.code_rate, mcs.bits_per_symbol)
        measured_db = threshold_db(transport, mcs.bits_per_symbol, tabled_db, _BLOCKS // 4)
        print(f"| {mcs.modulation} | {1024 * mcs.code_rate:g} | {tabled_db} | {measured_db:.1f} |")


if __name__ == "__main__":
    call_with_arguments(main)
