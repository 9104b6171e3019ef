"""Who may do what, tried from processes that run under numeric uids of their own."""

import json
import os
import struct
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from benchmarks.lab import Lab, until
from testbed import Client, InputError, Recording, load_config
from testbed.cli.main import cli
from testbed.config.loading import preset_path
from testbed.files.text import read_toml
from testbed.nodes.access import make_keys
from testbed.nodes.accounts import Account
from testbed.operating.folders import book_folder
from testbed.operating.permissions import may

COLLEAGUE, STRANGER = 61001, 61002
# All is imported first, as the other account may not be able to read this Python.
AS_ACCOUNT = """
import json, os, sys, zmq, testbed
from testbed.nodes.messages import Hello, decode, encode
client = testbed.Client(sys.argv[2], timeout=120)
testbed.Job(frames=1, start="2999-01-01T00:00").model_dump(mode="json")
os.setgroups([]), os.setgid(int(sys.argv[1])), os.setuid(int(sys.argv[1]))

def pose_as_node(address):
    with zmq.Context.instance().socket(zmq.DEALER) as socket:
        socket.connect(f"tcp://{address}")
        socket.send_multipart(encode(Hello("simulator", "", 0.0, [])))
        return decode(socket.recv_multipart())[0].refused

def pose_as_controller(address):
    from testbed.nodes.messages import Heard
    with zmq.Context.instance().socket(zmq.ROUTER) as socket:
        socket.bind(f"tcp://{address}")
        socket.send_multipart([socket.recv_multipart()[0], *encode(Heard())])
        return next(m.reason for m in iter(lambda: decode(socket.recv_multipart()[1:])[0], 0) if hasattr(m, "reason"))

print("ready", flush=True)
for line in sys.stdin:
    try:
        print(json.dumps(eval(line)), flush=True)
    except testbed.InputError as error:
        print(json.dumps(f"refused: {error}"), flush=True)
"""


@contextmanager
def account(uid, address):
    """Yields a function that evaluates an expression as that account."""
    words, pipe = [sys.executable, "-c", AS_ACCOUNT, str(uid), address], subprocess.PIPE
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=pipe, text=True) as child:
        if not child.stdout.readline():
            assert "setg" in (said := child.stderr.read()) or "PermissionError" in said, said
            pytest.skip("this account cannot start a process as another")

        def ask(expression):
            print(expression, file=child.stdin, flush=True)
            return json.loads(child.stdout.readline() or pytest.fail(child.stderr.read()))

        try:
            yield ask
        finally:
            child.kill()


@pytest.fixture
def lab():
    with tempfile.TemporaryDirectory() as folder:  # Other accounts cannot enter pytest's own.
        Path(folder).chmod(0o755)
        lab = Lab(Path(folder))
        yield lab
        lab.stop()


def test_by_default_anyone_operates_but_records_only_where_they_could_write(lab):
    private, common = lab.folder / "private", lab.folder / "common"
    for folder, mode in ((private, 0o755), (common, 0o1777)):
        folder.mkdir()
        folder.chmod(mode)
    (lab.folder / "text").write_text("for all")
    with account(STRANGER, lab.address) as stranger:
        controller = lab.start("up", "payload.file=text", stderr=subprocess.PIPE, text=True)
        assert "is up" in controller.stderr.readline()
        assert "control.local_users" in controller.stderr.readline()

        def record(folder):
            return stranger(f"client.schedule(frames=1, record='{folder}')")

        stranger(f"os.symlink('{private}', '{common}/link')")
        for folder in (private / "a", private / "a/b", common / "link/a", common / "../private/a", "a"):
            assert "no permission" in record(folder)
        for number, name in enumerate(("new/a", "new/b"), 1):
            assert record(common / name) == {"jobs": [number]}
            assert lab.client.wait(number)["asked_by"] == f"uid {STRANGER}"
            assert len(Recording(common / name)) == 1

        lab.client.schedule(frames=10**6, priority=1)
        stranger(f"os.mkdir('{common}/own')")
        assert [record(common / name) for name in ("own/a", "made")] == [{"jobs": [4]}, {"jobs": [5]}]
        stranger(f"os.rmdir('{common}/own'), os.symlink('{private}', '{common}/own'), os.mkdir('{common}/made')")
        lab.client.cancel(3)
        assert "no permission" in lab.client.wait(4)["reason"]
        assert "not made by the controller" in lab.client.wait(5)["reason"]

        stranger(f"client.schedule(frames=10**6, record='{common}/new/long')")
        lab.more_frames(1, 6)
        stranger(f"os.rename('{common}/new', '{common}/old'), os.symlink('{private}', '{common}/new')")
        assert "moved" in lab.client.wait(6)["reason"]
        assert not any(private.iterdir())

        (lab.folder / "text").chmod(0o600)
        assert "may not read" in record(common / "copy")


def test_a_folder_of_channels_is_recorded_only_for_one_who_may_read_each_file(lab):
    lab.folder.chmod(0o755)
    (channels := lab.folder / "channels").mkdir(0o755)
    (private := channels / "paths.npz").touch(0o600)
    config = load_config()
    channel = config.sim.channel.model_copy(update={"file": channels})
    config = config.model_copy(update={"sim": config.sim.model_copy(update={"channel": channel})})
    with pytest.raises(InputError, match=f"may not read {private}"):
        book_folder(lab.folder / "copy", config, Account(STRANGER), [])


def test_only_the_listed_accounts_operate_or_join(lab):
    nodes = f"127.0.0.1:{lab.port + 1}"
    settings = (f"control.local_users=[{COLLEAGUE}]", "control.remote=['simulator']")
    with account(STRANGER, lab.address) as stranger, account(COLLEAGUE, lab.address) as colleague:
        lab.start("node", *settings)
        assert f"uid {STRANGER} is not in control.local_users" in stranger(f"pose_as_controller('{nodes}')")
        controller = lab.start("up", *settings, stderr=subprocess.PIPE, text=True)
        for request in ("schedule(frames=1)", "pause()", "down()", "status()"):
            assert "control.local_users" in stranger(f"client.{request}")
        assert "control.local_users" in stranger(f"pose_as_node('{nodes}')")
        assert colleague("client.schedule(frames=1)") == {"jobs": [1]}
        assert lab.client.wait(1)["completed"] == 1
        refusals = [event["text"] for event in lab.client.events()["events"] if event["kind"] == "refusal"]
        assert refusals == [f"`schedule` was refused: uid {STRANGER} is not in control.local_users"]
        colleague("client.down()")
    assert "Warning" not in controller.communicate(timeout=60)[1]


def test_recordings_are_confined_for_the_holder_of_a_key_too(lab):
    (under := lab.folder / "data").mkdir()
    (under / "out").symlink_to(lab.folder)
    client = Client(lab.address, make_keys(lab.folder / "keys", "rack1"), timeout=120)
    lab.start("up", "control.keys=keys", "control.record_under=data")
    for folder in ("a", "data/../a", "data/out/a", "data2/a"):
        with pytest.raises(InputError, match=r"control\.record_under"):
            client.schedule(frames=1, record=lab.folder / folder)
    client.schedule(frames=1, record=under / "a")
    until(lambda: client.queue()["jobs"][0]["state"] == "done")
    assert client.wait(1)["asked_by"].endswith("with the key rack1")


def test_permissions_are_the_kernels(lab):
    def access_list(named, mask):
        entries = [(0x01, 7, 0), (0x02, named, STRANGER), (0x04, 0, 0), (0x10, mask, 0), (0x20, 5, 0)]
        return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)

    with account(STRANGER, lab.address) as stranger:
        (folder := lab.folder / "folder").mkdir()
        cases = [(owner, mode, None) for owner in (0, STRANGER) for mode in (0o700, 0o577, 0o775, 0o703, 0o1777)]
        for owner, mode, listed in [*cases, *((0, 0o755, pair) for pair in ((7, 7), (7, 5), (0, 7)))]:
            os.chown(folder, owner, 0)
            folder.chmod(mode)
            if listed:
                os.setxattr(folder, "system.posix_acl_access", access_list(*listed))
            for wanted in (os.R_OK, os.X_OK, os.W_OK | os.X_OK):
                assert may(Account(STRANGER), folder, wanted) == stranger(f"os.access('{folder}', {wanted})")


def test_new_configs_and_the_hardware_presets_allow_the_owner_only(tmp_path, lab):
    assert CliRunner().invoke(cli, ["init", str(tmp_path / "lab.toml")]).exit_code == 0
    assert load_config(tmp_path / "lab.toml").control.local_users == ()
    assert load_config().control.local_users is None
    for name in ("fmcomms5", "pluto-array", "pluto-single"):
        assert read_toml(preset_path(name))["control"]["local_users"] == []
    refused = CliRunner().invoke(
        cli, ["up", "--set=control.local_users=no-such-account", f"--set=control.port={lab.port}"]
    )
    assert (refused.exit_code, "no-such-account" in refused.stderr) == (2, True)
