"""A job across two network namespaces, with the link between them cut for a while. Needs root and iproute2."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from testbed.nodes.access import make_keys

FRAMES, HOST = 300, "192.0.2.1"  # An address reserved for examples, which exists only inside the namespaces.
SETTINGS = ["array.antennas=16", "array.receivers=8", "users.count=2", "processing.transfer=dft"]
SETTINGS += [f"control.host={HOST}", "control.remote=['simulator']", "control.burst_timeout=2"]


def ip(words: str) -> None:
    """Run one `ip` command."""
    subprocess.run(["ip", *words.split()], check=True)


def main() -> None:
    """Print what happened, and exit with status 1 unless every frame is accounted for and strangers get nothing."""
    near, far = (f"asymimo-{side}-{os.getpid()}" for side in ("controller", "node"))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for space in (near, far):
            ip(f"netns add {space}")
            stack.callback(ip, f"netns delete {space}")
        ip(f"link add wire netns {near} type veth peer name wire netns {far}")
        for space, address in ((near, HOST), (far, "192.0.2.2")):
            for words in (f"address add {address}/24 dev wire", "link set wire up", "link set lo up"):
                ip(f"-n {space} {words}")
        own, revoked = (make_keys(folder / "keys", name) for name in ("node", "former"))
        (folder / "keys/allowed/former.key").unlink()

        def testbed(space: str, *words: object) -> list[str]:
            return ["ip", "netns", "exec", space, sys.executable, "-m", "testbed", *map(str, words)]

        def ask(*words: object, space: str = near, keys: Path = own) -> dict | None:
            command = testbed(space, *words, "--json", f"--controller={HOST}:5570", f"--keys={keys}")
            return json.loads(subprocess.run(command, capture_output=True, check=False).stdout or "null")

        def wait_for(frames: int) -> dict:
            for _ in range(200):
                if (job := ask("queue")["jobs"][0])["scheduled"] >= frames:
                    return job
            raise SystemExit("the job made no progress")

        for space, verb, keys in ((near, "up", folder / "keys"), (far, "node", own)):
            settings = [f"--set={each}" for each in (*SETTINGS, f"control.keys={keys}")]
            stack.callback(stack.enter_context(subprocess.Popen(testbed(space, verb, *settings), cwd=folder)).terminate)
        ask("schedule", "--frames", FRAMES, "--period", "30 ms", space=far)
        wait_for(5)
        ip(f"-n {far} link set wire down")
        time.sleep(8)
        print("While cut off:", (during := ask("status"))["nodes"], during["recent_drops"])
        ip(f"-n {far} link set wire up")
        job = wait_for(FRAMES)
        print(f"Scheduled {job['scheduled']} = completed {job['completed']} + dropped {job['dropped']}")

        keyless = f"import zmq; s = zmq.Context().socket(zmq.DEALER); s.linger = 0; s.connect('tcp://{HOST}:5570'); "
        keyless += """s.send(b'{"version": 1, "verb": "status"}'); print(s.poll(3000))"""
        heard = subprocess.check_output(["ip", "netns", "exec", far, sys.executable, "-c", keyless]).strip() != b"0"
        answered = ask("status", space=far, keys=revoked) is not None
        print(f"Answered with no key: {heard}; with a key that is not allowed: {answered}")
        sys.exit(job["completed"] + job["dropped"] != FRAMES or during["nodes"][0]["up"] or heard or answered)


if __name__ == "__main__":
    main()
