import json
import os
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from testbed.cli.recording import verify as command
from testbed.errors import InputError, RunError
from testbed.recording import Recording, verify
from tests.testbed.recording.runs import CALIBRATED, record

RELEASED = Path(__file__).parents[2] / "released"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    (text := tmp_path_factory.mktemp("payload") / "text").write_text("some words " * 99)
    changes = CALIBRATED | {"payload.file": text, "processing.transfer": "dft", "frame.data_symbols": 8}
    record(folder := tmp_path_factory.mktemp("whole"), changes, frames=3, drop=[1])
    return folder


def test_a_whole_recording_passes_though_its_sigmf_was_annotated(whole, tmp_path):
    meta = next(shutil.copytree(whole, tmp_path / "copy").rglob("*.sigmf-meta"))
    document = json.loads(meta.read_text())
    document["annotations"].append({"core:sample_start": 0, "core:comment": "look here"})
    meta.write_text(json.dumps(document))
    expected = {"whole": True, "frames": {"completed": 2, "dropped": 1, "damaged": 0}, "faults": []}
    assert json.loads(CliRunner().invoke(command, [str(tmp_path / "copy"), "--json"]).stdout) == expected


@pytest.mark.parametrize("harm", [os.unlink, lambda path: os.truncate(path, path.stat().st_size // 2)])
def test_harm_to_any_file_is_found_and_named(whole, tmp_path, harm):
    files = [path for path in shutil.copytree(whole, tmp_path / "copy").rglob("*") if path.is_file()]
    assert len(files) >= 4 + 2 * 5 + 1
    for file in files:
        kept = file.read_bytes()
        harm(file)
        found = verify(tmp_path / "copy")
        assert (found["whole"], str(file) in found["faults"][0]) == (False, True)
        file.write_bytes(kept)


def test_the_command_fails_on_damage_and_refuses_what_is_no_recording(whole, tmp_path):
    (shutil.copytree(whole, tmp_path / "copy") / "frames/00000/0000002-uplink.sigmf-data").unlink()
    error = CliRunner().invoke(command, [str(tmp_path / "copy")]).exception
    assert (type(error), "and 1 cannot be read" in str(error)) == (RunError, True)
    assert isinstance(CliRunner().invoke(command, [str(tmp_path)]).exception, InputError)
    assert not Recording(tmp_path / "copy").result(2, samples=False).bursts


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_recordings_of_earlier_releases_are_whole(release):
    assert verify(RELEASED / release / "recording")["whole"]
