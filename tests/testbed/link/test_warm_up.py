import subprocess
import sys
from pathlib import Path

import pytest

# In a process of its own, since other tests have loaded kernels into this one.
SCRIPT = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from tests.simulated import SMALL, experiment

def loaded():
    return sum(len(each.signatures) for each in gc.get_objects() if isinstance(each, Dispatcher))

running = experiment(*SMALL, *sys.argv[2:], preset=sys.argv[1])
print(loaded())
for number in range(6):
    assert running.run_frame(number).metrics.downlink
print(loaded())
"""


@pytest.mark.parametrize(
    "run",
    [
        ("impaired", "processing.transfer=auto,mnomp,dft,none,feedback"),
        ("paper", "sim.channel.redraw_every=0"),
        ("lab",),
    ],
    ids=lambda run: run[0],
)
def test_no_frame_waits_for_a_kernel(run):
    before, after = subprocess.check_output([sys.executable, "-c", SCRIPT, *run], cwd=Path(__file__).parents[3]).split()
    assert int(after) == int(before) > 0
