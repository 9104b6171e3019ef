"""Calls the kernels of the data path on next to nothing, so that no frame waits while they are compiled or loaded."""

import numpy as np

from dsp.fec.block_code import BlockCode
from dsp.fec.transport import TransportCode
from dsp.modem.equalisation import track_phase
from dsp.modem.qam import compare_block, map_bits, soft_demap
from dsp.modem.tones import extract_data, insert_data


def warm_up_data(ldpc: bool) -> None:
    """Send one block from its bytes to a grid and back, with the LDPC code or the convolutional one."""
    code = TransportCode(128, 0.5, 2) if ldpc else BlockCode(128, "1/2")
    bits, data, tones = code.encode(np.zeros(code.payload_bytes, np.uint8)), np.arange(8), np.array([8])
    sent, grid = map_bits(bits, 2), np.ones((1, 8, 9), np.complex64)
    insert_data(sent, data, grid[0].copy(), grid[0])
    grid = track_phase(grid, np.ones((1, 9)), tones, grid[..., tones], 2)
    symbols = extract_data(grid, data, np.ones(1, np.float32)).ravel()
    code.decode(llr := soft_demap(symbols, 0.1, 2))
    compare_block(symbols, llr, sent, bits)
