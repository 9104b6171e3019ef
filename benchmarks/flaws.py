"""What each flaw of a radio costs the link, at both ends at once: python -m benchmarks.flaws."""

import numpy as np

from tests.simulated import SMALL, figures

_SEEDS, _FRAMES = (701, 702), 10
_LINK = (*SMALL, "sim.snr_db=30", "sim.frequency_offset_ppm=25", "sim.channel.delay_spread=30ns")
_PLUTO = ("phase_noise_deg=0.37", "image_db=-50", "leak_db=-26", "dc_db=-50", "saturation_db=0", "noise_floor_db=-87")
_PLUTO += ("ripple_db=0.06",)
_ARRAY_ONLY = ("noise_floor_db=-47", "coupling_db=-20", "adc_bits=4", "adc_bits=1", "dac_bits=4", "dac_bits=1")


def sinr_db(*keys: str) -> np.ndarray:
    """Of the uplink and the downlink. Every call meets the same channels and noise."""
    runs = [figures(*_LINK, f"seed={seed}", *keys, frames=_FRAMES) for seed in _SEEDS]
    return np.mean([[run[way]["sinr_db"] for way in ("uplink", "downlink")] for run in runs], axis=0)


def main() -> None:
    """Print Markdown."""
    rows = {flaw: [f"sim.chains.{flaw}", f"sim.user_chains.{flaw}"] for flaw in _PLUTO}
    rows["all of those"] = [key for keys in rows.values() for key in keys]
    rows |= {flaw: [f"sim.chains.{flaw}"] for flaw in _ARRAY_ONLY}
    clean = sinr_db()
    print("With no flaw, the SINRs are {:.1f} and {:.1f} dB.\n".format(*clean))
    print("| Flaw | Uplink loss, dB | Downlink loss, dB |\n|---|---|---|")
    for name, keys in rows.items():
        print("| {} | {:.1f} | {:.1f} |".format(name, *(clean - sinr_db(*keys))), flush=True)


if __name__ == "__main__":
    main()
