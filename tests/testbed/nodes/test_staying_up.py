"""Real node processes, under a controller that is away, a node that is slow, and two ways to one board."""

import subprocess
import time
from unittest.mock import Mock

import pytest
import zmq

import testbed
from benchmarks.lab import TINY, until
from testbed.nodes import messages
from testbed.nodes.hub import open_hub
from testbed.runs.experiment import Experiment
from tests.testbed.test_plugins import FILE_RADIO, LAB

SLOW_CHANNEL = """
import sys, time, numpy as np, testbed
class Slow:
    def __init__(self, world): self.shape, self.slept = (world.users, 1, world.geometry.antennas), False
    def rays(self, frame, at):
        if not self.slept and sys.argv[0].endswith("node.py"):
            self.slept = not time.sleep(3)
        return testbed.Rays(np.ones(self.shape), 0.0, 0.0)
testbed.register("channel", "slow", Slow)
"""


def test_a_controller_that_does_not_read_for_long_keeps_its_nodes():
    """The queue of 1,000 messages, which 200 s of heartbeats would fill, is cut to 10 s here."""
    config, told = testbed.load_config("paper", [*TINY, "control.heartbeat_timeout=1.5"]), []
    with zmq.Context() as context:
        # ZeroMQ frees a queue's places half of it at a time, so up to half may be held by messages that were read.
        context.setsockopt(zmq.RCVHWM, 2 * messages.UNANSWERED_HEARTBEATS + 2)
        with open_hub(config, context, None, told.append) as hub:
            experiment = Experiment(config, hub)
            hub.radios()
            time.sleep(14)
            assert experiment.run_frame(0).metrics.dropped is None
    assert told == ["node simulator joined"]


@pytest.mark.parametrize("offered", [False, True])
def test_only_a_node_that_offers_it_gets_a_batch(monkeypatch, offered):
    def decoded(frames, decode=messages.decode):
        message, samples = decode(frames)
        if isinstance(message, messages.Hello) and not offered:  # As 0.1.0 sent it.
            message = messages.Hello(message.node, message.setup, message.clock, message.radios)
        return message, samples

    monkeypatch.setattr(messages, "decode", decoded)
    monkeypatch.setattr(messages, "join", join := Mock(wraps=messages.join))
    assert testbed.run(frames=1, overrides=TINY)["frames"]["completed"] == 1
    assert join.called == offered


def test_a_large_burst_gets_more_time_and_its_node_is_not_taken_for_lost(lab, monkeypatch):
    (plugin := lab.folder / "slow.py").write_text(SLOW_CHANNEL)
    settings = [f"processing.plugins={plugin}", "sim.channel.model=slow", "control.remote=['simulator']"]
    settings += ["control.burst_timeout=0.5", "control.heartbeat_timeout=1.5", f"control.port={lab.port}"]
    config, told = testbed.load_config("paper", [*TINY, *settings]), []
    monkeypatch.setattr("testbed.nodes.hub._SAMPLES_PER_TIMEOUT", 50)
    monkeypatch.setattr("testbed.plugins._registered", {})
    lab.start("node", *settings)
    with zmq.Context() as context, open_hub(config, context, lab.port + 1, told.append) as hub:
        experiment = Experiment(config, hub)
        until(hub.radios)
        assert [experiment.run_frame(number).metrics.dropped for number in range(2)] == [None, None]
    assert told == ["node simulator joined"]


def test_one_board_is_given_to_one_node(lab):
    (lab.folder / "radio.py").write_text(FILE_RADIO.replace("str(os.getpid())", "'1044'"))
    (config := lab.folder / "lab.toml").write_text(LAB + '[processing]\nplugins = "radio.py"')
    lab.settings = ["control.remote=['b']"]
    lab.start("up", config=str(config))
    lab.client.status()
    second = lab.start("node", config=str(config), stderr=subprocess.PIPE, text=True)
    assert any("node a holds the board with the serial 1044" in line for line in second.stderr)
    first, second = lab.client.status()["nodes"]
    assert (first["up"], second["up"], "serial 1044" in second["reason"]) == (True, False, True)
    with pytest.raises(testbed.RunError, match=r"did not start: node . holds the board with the serial 1044"):
        testbed.run(config, frames=1)
