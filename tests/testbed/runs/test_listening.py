import re

import pytest

from testbed import InputError, load_config
from testbed.nodes.local import in_this_process
from testbed.runs.doctor import examine
from testbed.runs.experiment import Experiment
from tests.boards import needs_libiio

pytestmark = needs_libiio
ALLOWED = {"radio.carrier": "2.45 GHz", "radio.max_tx_gain_db": -30}
EMULATED = ALLOWED | {"radio.backend": "emulated", "sim.channel.paths": 1, "sim.channel.line_of_sight": True}


@pytest.fixture(autouse=True)
def no_node_processes(monkeypatch):
    monkeypatch.setattr("testbed.runs.doctor.radios.local_fleet", in_this_process)


def test_two_plain_plutos_pass_the_doctor_and_carry_data():
    with pytest.raises(InputError, match="has no uri"):
        load_config("pluto-pair", ALLOWED)
    config = load_config("pluto-pair", EMULATED | {"emulator.faults": ["old-firmware:station", "old-firmware:user"]})
    findings = {finding.check: finding for finding in examine(config)}
    assert "failed" not in [finding.status for finding in findings.values()]
    assert findings["band"].text.startswith("no other transmitter is heard; the boards' carriers leak")
    with in_this_process(config) as fleet:
        running = Experiment(config, fleet)
        frames = [running.run_frame(number).metrics for number in range(4)]
    assert any(block.delivered_bits for frame in frames for block in frame.uplink)
    assert any(block.delivered_bits for frame in frames for block in frame.downlink)


def test_the_doctor_tells_what_it_hears_before_it_sends(monkeypatch):
    tone = {"level_db": -15, "offset": "1.26 MHz", "heard_by": "array"}
    noise = {"level_db": -10, "offset": "-1.92 MHz", "bandwidth": "0.5 MHz", "heard_by": "array"}
    bursts = {"level_db": 0, "bandwidth": "20 MHz", "duty": 0.3, "duration": "0.2 ms", "heard_by": "users"}
    keys = {"sim.interference": [tone, noise, bursts], "emulator.oscillator_ppm": 0, "emulator.carrier_leak": False}
    monkeypatch.setattr("drivers.boards.buffers.TransmitBuffer.load", lambda *_: pytest.fail("it sent first"))
    heard = next(each for each in examine(load_config("pluto-pair", EMULATED | keys)) if each.check == "band")
    expected = r"a tone at \+1.26 .* station; noise around -1.92 .* station; bursts for [1-5]\d% .* user"
    assert re.fullmatch(expected, heard.text)
