import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import dsp
import testbed
from drivers import Capture, RadioInfo
from drivers.schema import choices
from testbed import plugins
from testbed.cli.main import cli
from testbed.config.keys import all_keys
from testbed.settings.processing import LINK_METHODS
from tests.simulated import SMALL, figures

MANUAL = (Path(__file__).parents[2] / "docs/extending.md").read_text()
MRT = 'import dsp, testbed\ntestbed.register("precoder", "mine", lambda csi: dsp.maximum_ratio(csi.channel))\n'
KEYS = {
    "transfer": "processing.transfer",
    "estimator": "processing.estimator",
    "precoder": "processing.precoder",
    "scheduler": "users.scheduler",
    "channel": "sim.channel.model",
}


@pytest.fixture(autouse=True)
def _nothing_registered(monkeypatch):
    for registry in ("dsp.transfer.api._registered", "testbed.plugins._registered", "testbed.plugins._from_plugins"):
        monkeypatch.setattr(registry, {})


def test_the_manual_has_a_short_example_of_every_kind_and_of_own_samples():
    examples = re.findall(r"^```python\n(.*?)^```", MANUAL, re.M | re.S)
    for call in [*(f'register("{kind}"' for kind in plugins.KINDS), "Radios("]:
        assert min(len(example.splitlines()) for example in examples if call in example) <= 25


def test_a_config_offers_exactly_the_built_in_parts():
    for kind, key in (KEYS | {"radio": "boards.model"}).items():
        assert kind == "transfer" or set(choices(all_keys()[key].annotation)) == set(plugins.names(kind))


def test_a_registered_precoder_gives_the_figures_of_its_built_in_twin():
    exec(MRT, {})
    mine, built_in = (figures(*SMALL, f"processing.precoder={name}", frames=2) for name in ("Mine", "mrt"))
    assert mine["downlink"] == built_in["downlink"] != figures(*SMALL, frames=2)["downlink"]


def test_weights_over_the_power_budget_are_scaled_down_and_those_under_it_are_kept():
    sinr = {}
    for scale in (0.5, 1, 30):
        testbed.register("precoder", "scaled", lambda csi, scale=scale: scale * dsp.maximum_ratio(csi.channel))
        run = figures(*SMALL, "users.count=1", "sim.snr_db=10", "processing.precoder=scaled", frames=2)
        sinr[scale] = run["downlink"]["sinr_db"]
    assert sinr[30] == pytest.approx(sinr[1], abs=0.01)
    assert sinr[0.5] == pytest.approx(sinr[1] - 6, abs=0.3)


def test_a_plugin_file_works_in_a_run_a_replay_and_a_sweep(tmp_path):
    (plugin := tmp_path / "mine.py").write_text(MRT)
    mine = [*SMALL, "processing.precoder=mine", f"processing.plugins={plugin}"]
    live = testbed.run(frames=2, overrides=mine, record=tmp_path / "run")
    assert live["downlink"] == figures(*SMALL, "processing.precoder=mrt", frames=2)["downlink"]
    replay = [sys.executable, "-m", "testbed", "replay", tmp_path / "run", "--json"]
    refused = subprocess.run(replay, capture_output=True, text=True)
    assert (refused.returncode, "processing.plugins" in refused.stderr) == (2, True)
    again = json.loads(subprocess.check_output([*replay, f"--set=processing.plugins={plugin}"]))
    assert (again["downlink"], again["downlink_basis"]) == (live["downlink"], "measured")
    vary = {"processing.precoder": ["mine", "mrt"]}
    own, built_in = testbed.sweep(vary=vary, out=tmp_path / "sweep", overrides=mine, trials=2, workers=1)
    assert own["figures"] == built_in["figures"]


def test_the_plugin_that_a_config_names_decides_what_a_shared_name_means(tmp_path):
    (tmp_path / "a.py").write_text(MRT)
    (tmp_path / "b.py").write_text(MRT.replace("maximum_ratio", "zero_forcing"))
    first, second, third = (
        figures(*SMALL, "processing.precoder=mine", f"processing.plugins={tmp_path / name}.py", frames=1)["downlink"]
        for name in "aba"
    )
    assert first == third != second


def test_an_installed_packages_parts_reach_the_nodes(tmp_path):
    (tmp_path / "lab_parts.py").write_text(
        "import numpy as np, dsp, testbed\n"
        "def matched(csi): return dsp.maximum_ratio(csi.channel)\n"
        "def newton(*arguments): return dsp.transfer_channel(*arguments, 'mnomp')\n"
        "class Broadside:\n"
        "    def __init__(self, world): self.shape = (world.users, 1, world.geometry.antennas)\n"
        "    def rays(self, frame, time): return testbed.Rays(np.ones(self.shape), 0.0, 0.0)\n"
    )
    (about := tmp_path / "lab_parts-1.0.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: lab-parts\nVersion: 1.0\n")
    parts = {"precoder": "matched", "channel": "Broadside", "transfer": "newton"}
    points = (f"[asymimo.{kind}]\n{name} = lab_parts:{name}\n" for kind, name in parts.items())
    (about / "entry_points.txt").write_text("".join(points))
    settings = [*SMALL, "users.count=1", "sim.snr_db=10", *(f"{KEYS[kind]}={name}" for kind, name in parts.items())]
    command = [sys.executable, "-m", "testbed", "run", "--frames=3", "--json", *(f"--set={s}" for s in settings)]
    run = json.loads(subprocess.check_output(command, env={"PYTHONPATH": f"{tmp_path}:{Path(__file__).parents[2]}"}))
    assert run["downlink"]["sinr_db"] == pytest.approx(10 + 10 * np.log10(32), abs=0.6)


def test_an_estimator_of_ones_own_reaches_the_default_transfer():
    def mirrored(pilots):
        return dsp.ChannelEstimate(pilots.channel.conj(), pilots.error_var[:, None], pilots.noise_var, pilots.time)

    testbed.register("estimator", "mirrored", mirrored)
    assert figures(*SMALL, "processing.estimator=mirrored", frames=1)["transfer"]["nmse_db"] > -3


def test_a_scheduler_hears_only_what_receivers_estimate_and_may_serve_fewer():
    heard = []

    class LastOnly:
        def schedule(self, frame, candidates, csi):
            return candidates[-1:]

        def update(self, reports):
            heard.extend(reports)

    testbed.register("scheduler", "last", LastOnly)
    run = figures(*SMALL, "users.scheduler=last", "sim.snr_db=10", frames=1)
    assert [(report.user, report.acknowledged) for report in heard] == [(2, True)] * 2
    for report, direction in zip(heard, ("uplink", "downlink"), strict=True):
        assert 0.001 < abs(10 * np.log10(report.sinr) - run[direction]["sinr_db"]) < 2


def scheduler(ranking):
    return type("Scheduler", (), {"schedule": lambda *_: ranking(), "update": lambda *_: None})


def channel(signature):
    return type("Channel", (), {"__init__": lambda *_: None, "rays": lambda *_: testbed.Rays(signature(), 0, 0)})


def estimate(channel):
    return dsp.ChannelEstimate(channel, 0.0, 1.0)


BROKEN = [
    ("precoder", lambda csi: 1 / 0, "ZeroDivisionError"),
    ("precoder", lambda csi: csi.channel[:, 0], r"\(3, 32\), not \(3, 52, 32\)"),
    ("precoder", lambda csi: csi.channel * np.nan, "NaN"),
    ("precoder", lambda csi: None, "numbers"),
    ("transfer", lambda uplink, *_: uplink, r"returned shape \(12, 16\)"),
    ("estimator", lambda pilots: pilots.channel, "returned ndarray"),
    ("estimator", lambda pilots: estimate(pilots.channel[:, 1:]), r"not \(3, 52, 16\)"),
    ("estimator", lambda pilots: estimate(pilots.channel * np.nan), "NaN"),
    ("scheduler", scheduler(lambda: [0, 0]), r"\[0, 0\]"),
    ("scheduler", scheduler(lambda: [7]), r"\[7\]"),
    ("scheduler", scheduler(lambda: [np.nan]), "float"),
    ("channel", channel(lambda: np.ones((3, 1, 31))), r"not \(3, paths, 32\)"),
    ("channel", channel(lambda: np.full((3, 1, 32), np.nan)), "NaN"),
]


@pytest.mark.parametrize(("kind", "thing", "cause"), BROKEN)
def test_a_broken_part_is_named_with_what_was_expected(kind, thing, cause):
    testbed.register(kind, "broken", thing)
    with pytest.raises(testbed.RunError, match=f"{kind}.* 'broken' failed: .*{cause}.*It must be"):
        figures(*SMALL, f"{KEYS[kind]}=broken", frames=1)


@pytest.mark.parametrize(
    ("kind", "name", "thing", "cause"),
    [
        ("decoder", "mine", abs, "choose from transfer"),
        ("precoder", "ZF", abs, "built in"),
        ("scheduler", "round_robin", scheduler(list), "built in"),
        *(("transfer", name, abs, "built in") for name in (*LINK_METHODS, "Fused")),
        ("transfer", "mine", type("Half", (), {"observe": abs}), "must be a class made from"),
        ("precoder", "../x", abs, "a letter"),
        ("precoder", "mine", 3, "must be a function"),
        ("scheduler", "mine", dict, "must be a class with schedule"),
        ("radio", "mine", abs, "must be a driver"),
    ],
)
def test_a_bad_registration_is_refused(kind, name, thing, cause):
    with pytest.raises(testbed.InputError, match=cause):
        testbed.register(kind, name, thing)


@pytest.mark.parametrize("key", KEYS.values())
def test_an_unknown_name_is_bad_input(key):
    result = CliRunner().invoke(cli, ["check", "--set", f"{key}=magic"])
    assert (result.exit_code, f"{key}: unknown" in result.stderr, "Choose from" in result.stderr) == (2, True, True)


FILE_RADIO = """
import os, pathlib, numpy as np, testbed
from drivers import Capture, RadioInfo
HERE = pathlib.Path(__file__).parent

class Radio:
    def __init__(self, name):
        self.info = RadioInfo(name, str(os.getpid()), 1, 1, "fixed")
    def arm(self, burst):
        self.burst = burst
        if burst.transmit is not None:
            np.save(HERE / "air.npy", burst.transmit)
    def trigger(self): ...
    def collect(self):
        return Capture(np.load(HERE / "air.npy")[:, : self.burst.capture] / 2, np.zeros(1), os.getpid())
    def close(self): ...

class Driver:
    def open(self, settings):
        return Radio(settings.board.name)
    def mute(self, settings):
        (HERE / f"muted {settings.board.name}").touch()

testbed.register("radio", "mine", Driver())
"""
LAB = """
[array]
antennas = 1
receivers = 1
[users]
count = 1
[radio]
backend = "boards"
carrier = 2.4e9
max_tx_gain_db = -30
[[boards]]
name = "a"
model = "mine"
chains = ["antenna 0"]
trigger = "leader"
[[boards]]
name = "b"
model = "mine"
chains = ["user 0"]
trigger = "follower"
"""


def test_a_radio_from_a_plugin_runs_on_nodes_and_can_be_muted(tmp_path):
    (tmp_path / "radio.py").write_text(FILE_RADIO)
    (config := tmp_path / "lab.toml").write_text(LAB + '[processing]\nplugins = "radio.py"')
    with testbed.Radios(config) as radios:
        heard = radios.downlink([0.5, 0.25j], [0])
    assert heard.samples[0, radios.margin :][:3].tolist() == [0.25, 0.125j, 0]
    assert heard.time != os.getpid()
    assert CliRunner().invoke(cli, ["mute", str(config)]).exit_code == 0
    assert sorted(path.name for path in tmp_path.glob("muted *")) == ["muted a", "muted b"]


def test_a_radio_that_returns_nan_is_named_and_closed(tmp_path):
    closed = []

    class Broken:
        def __init__(self, settings):
            self.info = RadioInfo(settings.board.name, "", 1, 1, "")

        arm = trigger = mute = lambda *_: None
        open = classmethod(lambda cls, settings: cls(settings))

        def collect(self):
            return Capture(np.full((1, 64), np.nan), np.zeros(1), 0.0)

        def close(self):
            closed.append(self.info.name)

    testbed.register("radio", "mine", Broken)
    (config := tmp_path / "lab.toml").write_text(LAB)
    with pytest.raises(testbed.RunError, match=r"radio 'mine' failed: .*NaN.*It must be"):
        testbed.run(config, frames=1)
    assert sorted(closed) == ["a", "b"]
