import json
from importlib.metadata import version
from pathlib import Path

import pytest

from testbed.config import Config, load_config, stored
from testbed.config.keys import all_keys
from tests.simulated import figures

RELEASED = Path(__file__).parents[2] / "released"
THEN = dict(stored.flattened(json.loads((RELEASED / "half-done-0.1.0/defaults.json").read_text())))
BOARD_THEN = {"reference": "own", "trigger": "none", "model": "pluto", "uri": None, "serial": None}
BOARD_KEYS_THEN = {*BOARD_THEN, "name", "chains", "tx_gain_db", "rx_gain_db"}
# Keys added since 0.1.0, each with the default at which it leaves that release's results as they were.
WITHOUT_EFFECT = {
    "array.positions": None,
    "array.polarisations": 1,
    "frame.tight_margins": False,
    "frame.access_period": 1,
    "frame.shared_pilots": False,
    "users.antennas": 1,
    "users.streams": 1,
    "processing.overlap": False,
    "uplink.code": None,
    "downlink.code": None,
    "feedback.period": 1,
    "feedback.loss_rate": 0.0,
    "power.users_db": [0.0],
    "power.uplink_target_snr_db": None,
    "power.downlink": "equal",
    "power.antenna_limit_db": None,
    "sim.channel.model": "geometric",
    "sim.channel.axes": None,
    "sim.channel.time_axis": None,
    "sim.channel.parts": "auto",
    "sim.channel.subcarrier_order": "auto",
    "sim.channel.skip_subcarriers": "auto",
    "sim.channel.antenna_order": "auto",
    **dict.fromkeys(f"sim.channel.{key}" for key in ("time_step", "tap_axis", "tap_spacing", "delays")),
    "sim.downlink_snr_db": None,
    "sim.interference": [],
    "emulator.oscillator_ppm": None,
}
FLAWS_ADDED = {"leak_db": None, "noise_floor_db": None, "phase_noise_deg": 0, "ripple_db": 0}
FLAWS_ADDED |= {"dac_bits": None, "adc_bits": None}
WITHOUT_EFFECT |= {f"sim.chains.{key}": off for key, off in (FLAWS_ADDED | {"coupling_db": None}).items()}
WITHOUT_EFFECT |= {f"sim.user_chains.{key}": off for key, off in FLAWS_ADDED.items()}
WITHOUT_EFFECT |= {key.replace("chains", "user_chains"): off for key, off in THEN.items() if "sim.chains." in key}
# Keys that shape no result, or that are read only when one of those above has another value.
UNUSED = ("control.", "traffic.", "require.", "sim.room.", "power.compensation", "sim.radio_latency")
UNUSED += ("sim.cdl.", "sim.channel.xpr_db", "sim.interference.", "radio.usrp_", "radio.max_usrp_", "boards.usrp_")
UNUSED += ("uplink.max_tries", "uplink.bler_target", "downlink.max_tries", "downlink.bler_target")


def test_the_table_gives_back_every_default_of_0_1_0():
    now = stored.settings_of(stored.read_stored({}, "0.1.0"))
    assert {key: now[key] for key in THEN} == THEN, "add the changed default to DEFAULTS_BEFORE"


def test_every_key_added_since_0_1_0_is_in_the_table_or_has_no_effect():
    known = {*THEN, *(f"boards.{key}" for key in BOARD_KEYS_THEN), *stored.earlier_defaults("0.1.0"), *WITHOUT_EFFECT}
    unknown = [key for key in all_keys() if key not in known and not key.startswith(UNUSED)]
    assert not unknown, "add each to DEFAULTS_BEFORE if its default changes a result, and else to WITHOUT_EFFECT"
    now = stored.settings_of(stored.read_stored({}, "0.1.0"))
    assert {key: now[key] for key in WITHOUT_EFFECT} == WITHOUT_EFFECT, "move it to DEFAULTS_BEFORE"
    assert {key: all_keys()[f"boards.{key}"].default for key in BOARD_THEN} == BOARD_THEN


@pytest.mark.parametrize(
    ("preset", "transfer", "schedule", "sum_se", "goodput", "nmse_db", "within"),
    [
        ("paper", "dft", "BGPUNGD", (17.908, 12.059), 16092388, -7.167, 0.002),
        ("paper", "feedback", "BGPUNGCD", (17.908, 20.159), 15815649, -33.269, 0.002),
        ("impaired", "dft", None, (17.591, 11.954), 15577895, -6.092, 0.01),
    ],
)
def test_its_defaults_give_the_figures_that_0_1_0_gave(preset, transfer, schedule, sum_se, goodput, nmse_db, within):
    settings = ["array.antennas=16", "array.receivers=8", "users.count=2", "frame.data_symbols=200"]
    settings += [f"processing.transfer={transfer}", *[f"frame.schedule={schedule}"] * bool(schedule)]
    settings += [f"{key}={json.dumps(value)}" for key, value in stored.earlier_defaults("0.1.0").items()]
    now = figures(*settings, preset=preset, frames=3)
    # The seeded bits are not 0.1.0's, and the interference that a user measures depends a little on them.
    assert (now["uplink"]["sum_se"], now["downlink"]["sum_se"]) == pytest.approx(sum_se, abs=0.06)
    assert now["transfer"]["nmse_db"] == pytest.approx(nmse_db, abs=within)
    assert now["downlink"]["goodput"] == pytest.approx(goodput, abs=1)


def test_the_contents_of_every_file_that_shapes_a_result_are_watched(tmp_path):
    paths = {key for key, field in all_keys().items() if "Path" in str(field.annotation)}
    # A calibration is meant to be renewed during a job, and `payload.received` is an output.
    inputs = {key for key in paths if not key.startswith("control.")} - {"calibration.file", "payload.received"}
    for key in inputs:
        (tmp_path / key).write_text("contents")
    config = load_config("paper", {key: str(tmp_path / key) for key in inputs})
    assert set(stored.input_files(config).values()) == inputs != set()


def test_work_of_0_2_0_goes_on_as_it_began():
    began = {"sim": {"clock_drift": False}, "users": {"track_clock": True}}
    then, now = stored.read_stored(began, "0.2.0"), load_config("paper", {"sim.clock_drift": False})
    assert (then.users.track_clock, then.processing.prediction) == (False, False)
    assert not stored.changed_settings(then, load_config(now, stored.kept_defaults(now, "0.2.0", then)))
    assert stored.read_stored(began, version("asymimo")) == now
    assert not stored.kept_defaults(now, version("asymimo"))


def test_a_default_that_changed_twice_is_read_by_release(monkeypatch):
    monkeypatch.setattr(stored, "DEFAULTS_BEFORE", {"0.10.0": {"seed": 2}, "0.2.0": {"seed": 1}})
    releases = ("0.1.0", "0.2.0.dev0", "0.9.1", "0.10.0")
    assert [stored.read_stored({}, release).seed for release in releases] == [1, 2, 2, 0]
    assert stored.read_stored({"seed": 7}, "0.1.0").seed == 7


@pytest.mark.parametrize(
    ("preset", "override", "named"),
    [
        ("paper", "sim.channel.paths=2", ["sim.channel.paths"]),
        ("paper", "control.port=9", []),
        ("paper", "emulator.latency=3", []),
        ("pluto-emulated", "emulator.latency=3", ["emulator.latency"]),
        ("pluto-emulated", "boards.1.uri=ip:127.0.0.1:9", []),
        ("pluto-emulated", "boards.1.rx_gain_db=3", ["boards.1.rx_gain_db"]),
    ],
)
def test_only_a_key_that_shapes_a_result_counts_as_a_change(preset, override, named):
    assert list(stored.changed_settings(load_config(preset), load_config(preset, [override]))) == named
    assert not stored.changed_settings(Config(), Config())
