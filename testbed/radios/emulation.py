"""Serves a config's boards as emulated ones."""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sim_backend.emulator.bench import Bench
from sim_backend.emulator.iiod import BoardServer
from testbed.config import Config
from testbed.errors import InputError
from testbed.radios.simulation import build_world


def build_bench(config: Config) -> Bench:
    """The boards of a config, freshly booted."""
    names = [board.name for board in config.boards]
    if config.simulated:
        raise InputError("the config has simulated radios, not boards; try the preset pluto-emulated")
    for fault in config.emulator.faults:
        if fault.partition(":")[2] not in names:
            raise InputError(f"emulator.faults: {fault!r} names no board; they are {', '.join(names)}")
    return Bench(build_world(config), config.emulator, config.boards)


@contextmanager
def served(config: Config, bench: Bench) -> Iterator[Config]:
    """Serve each board at its loopback URI, or on a free port. Yields the config with those URIs."""
    with ExitStack() as stack:
        boards = []
        for board in bench.boards:
            uri = re.fullmatch(r"ip:127\.0\.0\.1:(\d{1,5})", board.settings.uri or "ip:127.0.0.1:0")
            if not uri or int(uri[1]) > 65535:
                raise InputError(
                    f"emulated boards stay on loopback; give {board.settings.name} ip:127.0.0.1:PORT or no uri"
                )
            server = stack.enter_context(BoardServer(bench, board, int(uri[1])))
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            stack.callback(server.shutdown)
            boards.append(board.settings.model_copy(update={"uri": f"ip:127.0.0.1:{server.server_address[1]}"}))
        yield config.model_copy(update={"boards": tuple(boards)})


@contextmanager
def reachable(config: Config) -> Iterator[Config]:
    """The config with every board at a URI: emulated ones are started here."""
    if config.radio.backend != "emulated":
        yield config
        return
    with served(config, build_bench(config)) as addressed:
        yield addressed
