"""What every radio must do. Set TESTBED_BOARDS to a config of real boards to test those too; they will transmit."""

import os
from contextlib import ExitStack

import numpy as np
import pytest

from drivers import Burst, RadioError
from dsp.modem.sync import Preamble
from testbed import load_config
from testbed.frame.bursts import Transmission
from testbed.nodes.process import node_names
from testbed.radios.emulation import reachable
from testbed.radios.fleet import DirectFleet
from testbed.radios.opening import open_radios
from testbed.radios.timed import TimedFleet
from testbed.radios.transport import FleetTransport
from testbed.radios.wiring import Wiring
from tests import usrps
from tests.boards import needs_libiio, small
from tests.simulated import SMALL

KINDS = [pytest.param(("paper", SMALL), id="simulated")]
KINDS.append(pytest.param(("pluto-emulated", small()), id="emulated", marks=needs_libiio))
KINDS.append(pytest.param(("usrp-emulated", usrps.small()), id="emulated usrp", marks=usrps.needs_uhd))
KINDS += [pytest.param((path, ()), id="real") for path in filter(None, [os.environ.get("TESTBED_BOARDS")])]


@pytest.fixture(params=KINDS)
def lab(request):
    with ExitStack() as stack:
        config, radios = stack.enter_context(reachable(load_config(*request.param))), {}
        for node in node_names(config):
            radios |= open_radios(config, node)
            for radio in radios.values():
                stack.callback(radio.close)
        yield config, radios


def test_each_capture_holds_its_own_burst_and_no_other(lab):
    config, radios = lab
    fleet, signals = DirectFleet(radios), [Preamble(name, 1, 256, 16, 0.8) for name in "ab"]
    timed = any(board.is_usrp for board in config.boards)
    rig = FleetTransport(Wiring(config), TimedFleet(config, fleet) if timed else fleet)
    for index, signal in enumerate(signals * 2):
        samples = np.pad(0.17 * signal.samples, ((0, 0), (256, 496)))
        heard = rig.fire(0, index, Transmission("", "downlink", (0,), samples, (0,), (), config.free_running))
        assert (heard.samples.dtype, heard.clipped.tolist()) == (np.complex64, [0])
        assert [bool(each.find(heard.samples, 0.03)) for each in signals] == [each is signal for each in signals]


@pytest.mark.parametrize(("level", "chain", "length"), [(1.5, 0, 64), (np.nan, 0, 64), (0, 999, 64), (0, 0, 63)])
def test_a_bad_burst_is_refused_and_nothing_is_left_to_collect(lab, level, chain, length):
    for radio in lab[1].values():
        with pytest.raises(RadioError):
            radio.arm(Burst(0, 0, length, np.full((1, length), level, np.complex64), (chain,)))
        with pytest.raises(RadioError, match="no burst"):
            radio.collect()
