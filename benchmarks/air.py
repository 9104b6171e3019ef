"""The room's rays and air beside an older release's: `python -m benchmarks.air CHECKOUT`."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.baseline import HERE, Checkout

_WALKERS = {"nobody": "[]", "one of four": "[0]", "all four": "[0,1,2,3]"}
_LENGTHS = (1440, 40_000)
_ROUNDS = 3

_BURSTS = """
import sys, time, numpy as np, testbed
from sim_backend.air import Air
from testbed.metrics.truth import build_truth
from testbed.radios.simulation import build_world
config = testbed.load_config("lab", ["sim.room.speed=1.2", f"sim.room.walkers={sys.argv[1]}"])
air, truth, users = Air(build_world(config)), build_truth(config), range(4)
sent = np.random.default_rng(0).standard_normal((16, 2 * int(sys.argv[2])), np.float32).view(np.complex64)
seconds = []
for now in np.arange(12) / 100:
    start = time.process_time()
    air.uplink(sent[:4], users, config.receive, 0, now)
    air.downlink(sent, list(range(16)), users, 0, now + 0.004)
    truth.delay_profile(0, now), truth.downlink(0, now)
    seconds.append(time.process_time() - start)
print(np.median(seconds))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with the older release's sources")
    older = parser.parse_args().checkout
    print("| Who walks | Samples | An uplink, a downlink and the truth, ms | Before | Times quicker |")
    with tempfile.TemporaryDirectory() as cache:
        rivals = Checkout(HERE, Path(cache, "ours")), Checkout(older, Path(cache, "older"))
        for who, walkers in _WALKERS.items():
            for length in _LENGTHS:
                turns = [[float(each.run(_BURSTS, walkers, length)) for each in rivals] for _ in range(_ROUNDS)]
                ours, before = 1e3 * np.median(turns, axis=0)
                print(f"| {who} | {length} | {ours:.2f} | {before:.2f} | {before / ours:.1f} |", flush=True)


if __name__ == "__main__":
    main()
