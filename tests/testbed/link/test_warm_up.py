import subprocess
import sys
from pathlib import Path

# In a process of its own, since other tests have loaded kernels into this one.
SCRIPT = """
import gc
from numba.core.dispatcher import Dispatcher
from tests.simulated import SMALL, experiment

def loaded():
    return sum(len(each.signatures) for each in gc.get_objects() if isinstance(each, Dispatcher))

running = experiment(*SMALL, "processing.transfer=auto,mnomp,dft,none,feedback", preset="impaired")
print(loaded())
for number in range(6):
    assert running.run_frame(number).metrics.downlink
print(loaded())
"""


def test_no_frame_waits_for_a_kernel():
    before, after = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[3]).split()
    assert int(after) == int(before) > 0
