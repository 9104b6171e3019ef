"""An analyser's units are known, judged over the folder and stated, or else asked for."""

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from testbed import InputError
from testbed.calibration.cabled import read_chains
from testbed.cli.main import cli
from testbed.files.analyser import Stated, read_folder
from tests.testbed.calibration.test_cabled import DELAYS, FINE, KEYS, PARTS, PLAN, assert_right, cable, folder

FORMATTED = '"# Channel 1"\n"# Trace 1"\nFrequency, Formatted Data, Formatted Data'
SLOPE = np.linspace(1, -1, len(FINE))


def two_chains(path, header, gains, phases, separator=","):
    for antenna, (gain, phase) in enumerate(zip(gains, phases, strict=True)):
        rows = np.c_[FINE, gain + 0 * FINE, phase + 0 * FINE]
        np.savetxt(path / f"tx{antenna}.csv", rows, delimiter=separator, header=header, comments="")
    return path


def second_against_first(path, **stated):
    """In dB and degrees, at the middle of the sweep; and the notes."""
    sweeps, notes = read_folder(path, Stated(**stated))
    return [(b - a)[20] for a, b in zip(sweeps["tx", 0][1:], sweeps["tx", 1][1:], strict=True)], " ".join(notes)


@pytest.mark.parametrize(
    ("header", "gains", "phases", "expected", "said"),
    [
        ("freq[Hz];db:Trc1_S21;ang:Trc1_S21;", (0, -0.4), (0, 3 + SLOPE), (-0.4, 3), "dB and phase in degrees"),
        ("freq[Hz];magTrc2_S21;angTrc2_S21", (2, 20), (0, 3), (20, 3), "Units: magnitude and phase in degrees"),
        ("Freq(Hz);S21(MAG);S21(DEG)", (3, 30), (0, 3), (20, 3), "frequencies in Hz"),
        ("Freq;S21 Log Mag;S21 Phase", (1, 3), (0, 3), (2, 3), "degrees"),
        ("Freq;Gain (dB);Phase", (1, 3), (120, 40), (2, -80), "degrees: in tx0.csv it passes 90"),
        ("Freq;Gain;Phase (deg)", (-1, 3), (0, 3), (4, 3), "as dB since it falls to -1"),
        ("Freq;Magnitude;Phase (rad)", (0.1, 1), (0, 1), (20, 57.29578), "as linear"),
        ("Freq;Gain (dB);Phase", (1, 3), (np.angle(np.exp(5j * SLOPE)), 1), (2, 57.29578), "radians: in tx0.csv it"),
    ],
)
def test_a_unit_comes_from_the_vendor_or_the_folder_and_is_stated(tmp_path, header, gains, phases, expected, said):
    found, notes = second_against_first(two_chains(tmp_path, header, gains, phases, ";"))
    assert found == pytest.approx(expected)
    assert said in notes


@pytest.mark.parametrize(
    ("header", "gains", "phases"),
    [
        ("Frequency (Hz),S21 Gain,S21 Phase (deg)", (1, 3), (0, 3)),
        ("Frequency (Hz),Magnitude,Phase (deg)", (21, 23), (0, 3)),
        ("Frequency (Hz),S21 (dB),S21 Phase", (1, 3), (0, 3 + SLOPE)),
        ("Frequency (Hz),S21 (dB),S21 Phase", (1, 3), (40, 43)),
        ("Frequency (Hz),S21 (dB),Unwrapped phase", (1, 3), (-143, -140)),
        ("Frequency (Hz),S21 (dB),S21 Phase", (1, 3), (np.angle(np.exp(5j * SLOPE)), 3 + 99 * SLOPE)),
        (FORMATTED, (1, 3), (130, 133)),
        ("! A trace with no header", (1, 3), (130, 133)),
    ],
)
def test_what_is_ambiguous_is_refused_until_the_flag_settles_it(tmp_path, header, gains, phases):
    two_chains(tmp_path, header, gains, phases)
    with pytest.raises(InputError, match="with --parts"):
        read_folder(tmp_path)
    assert second_against_first(tmp_path, parts="db-deg")[0] == pytest.approx((2, 3))


def test_a_flag_that_contradicts_the_files_or_has_no_effect_is_refused(tmp_path):
    two_chains(tmp_path, "Freq,S21 (dB),Phase", (1, 3), (0, 3))
    for stated in ({"parts": "mag-deg"}, {"parts": "re-im"}, {"parts": "db-deg", "sweep": 2}, {"trace": "loud"}):
        with pytest.raises(InputError, match=f"--{[*stated][-1]}"):
            read_folder(tmp_path, Stated(**stated))
    with pytest.raises(InputError, match="Export the phase too"):
        read_folder(two_chains(tmp_path, FORMATTED, (1, 3), (0, 0)), Stated("db-deg"))


def test_the_command_takes_the_form_and_prints_the_units(tmp_path):
    folder(tmp_path, "{side}{n}.csv", FORMATTED, "RI", separator=",", others=False)
    words = ["calibrate", f"--cabled={tmp_path}", f"--out={tmp_path / 'cal.npz'}", *(f"--set={key}" for key in KEYS)]
    assert CliRunner().invoke(cli, words).exit_code == 2
    assert "Units: real and imaginary parts" in CliRunner().invoke(cli, [*words, "--parts=re-im"]).output


@pytest.mark.parametrize("seed", range(3))
def test_touchstone_rows_may_come_in_any_order_and_noise_data_after_them(tmp_path, seed):
    for file in folder(tmp_path, "{side}{n}.s2p", "# Hz S MA R 50", "MA").iterdir():
        options, *rows = file.read_text().splitlines()
        rows = np.random.default_rng(seed).permutation(rows).tolist() if seed else rows[::-1]
        file.write_text("\n".join([options, *rows, *["2.44e9 1.2 0.5 30 0.4", "2.46e9 1.2 0.5 30 0.4"] * (seed > 1)]))
    assert_right(read_chains(tmp_path, PLAN)[0])


@pytest.mark.parametrize(("ports", "out", "trace"), [(4, 2, None), (3, 3, "S31"), (12, 11, "S11,1")])
def test_touchstone_files_of_more_ports(tmp_path, ports, out, trace):
    for (side, antenna), delay in DELAYS.items():
        s = np.full((len(FINE), ports, ports), 0.001 + 0j)
        s[:, out - 1, 0] = cable(delay, FINE)
        blocks = ("\n".join(" ".join(map(str, row.view(float))) for row in matrix) for matrix in s)
        rows = [f"{hertz} {block}" for hertz, block in zip(FINE, blocks, strict=True)]
        (tmp_path / f"{side}{antenna}.s{ports}p").write_text("\n".join(["# Hz S RI R 50", *rows]))
    if trace:
        with pytest.raises(InputError, match=f"--trace {trace}$"):
            read_chains(tmp_path, PLAN)
    chains, note = read_chains(tmp_path, PLAN, Stated(trace=trace))
    assert_right(chains)
    assert f"{trace or 'S21'} of 3 chains" in note


@pytest.mark.parametrize(("form", "name"), [("RI", "RI"), ("MA", "MAGANGLE"), ("DB", "DBANGLE")])
@pytest.mark.parametrize("sweeps", [1, 2])
def test_citi_files(tmp_path, form, name, sweeps):
    listed = ["VAR_LIST_BEGIN", *map(str, FINE), "VAR_LIST_END"]
    head = ["VAR  FREQ MAG 41", f"DATA S[2,1] {name}", "SEG_LIST_BEGIN", "SEG 2.43e9 2.47e9 41", "SEG_LIST_END"]
    if sweeps > 1:
        head = ["VAR bias MAG 2", "VAR freq MAG 41", head[1], "VAR_LIST_BEGIN", "1", "2", "VAR_LIST_END", *listed]
    for (side, antenna), delay in DELAYS.items():
        values = np.concatenate([np.ones(41 * (sweeps - 1)), cable(delay, FINE)])
        rows = [f" {one}, {other}" for one, other in zip(*PARTS[form](values), strict=True)]
        text = ["CITIFILE A.01.00", "#NA VERSION 1", "NAME DATA", *head, "", "BEGIN", *rows, "END"]
        (tmp_path / f"{side}{antenna}.cti").write_text("\n".join(text))
    if sweeps > 1:
        with pytest.raises(InputError, match=r"holds 2 sweeps.*--sweep"):
            read_chains(tmp_path, PLAN)
        assert_allclose(read_chains(tmp_path, PLAN, Stated(sweep=1))[0].transmit, 1)
    assert_right(read_chains(tmp_path, PLAN, Stated(sweep=2) if sweeps > 1 else Stated())[0])
