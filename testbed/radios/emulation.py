"""Serves a config's boards as emulated ones."""

import re
import socketserver
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from drivers.radio import RadioError
from drivers.settings import BoardSettings
from drivers.usrp_address import EMULATED, device_args
from sim_backend.emulator.bench import Bench
from sim_backend.emulator.iiod import BoardServer
from sim_backend.usrp import board as usrp
from sim_backend.usrp.bench import UsrpBench
from sim_backend.usrp.module import module_path
from sim_backend.usrp.server import UsrpServer
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.radios.simulation import build_world


def build_bench(config: Config) -> Bench:
    """The boards of a config, freshly booted."""
    boards = {board.name: board for board in config.boards}
    if config.simulated:
        raise InputError("the config has simulated radios, not boards; try the preset pluto-emulated")
    if config.sim.converter_bits != 12:
        raise InputError(
            "emulated boards have converters of 12 bits; leave sim.converter_bits out, and set sim.chains.adc_bits or "
            "dac_bits for coarser ones"
        )
    for fault in config.emulator.faults:
        kind, _, name = fault.partition(":")
        if name not in boards:
            raise InputError(f"emulator.faults: {fault!r} names no board; they are {', '.join(boards)}")
        if kind not in usrp.SHARED_FAULTS and (kind in usrp.FAULTS) != boards[name].is_usrp:
            raise InputError(f"emulator.faults: {name} is a {boards[name].model}, which cannot have the fault {kind}")
    bench = UsrpBench if any(board.is_usrp for board in config.boards) else Bench
    return bench(build_world(config), config.emulator, config.boards)


@contextmanager
def served(config: Config, bench: Bench) -> Iterator[Config]:
    """Serve each board at its loopback URI, or on a free port. Yields the config with those URIs."""
    with ExitStack() as stack:
        uris = {}
        for board in bench.boards:
            uri = re.fullmatch(r"ip:127\.0\.0\.1:(\d{1,5})", board.settings.uri or "ip:127.0.0.1:0")
            server = BoardServer(bench, board, _port(board.settings, uri[1] if uri else "", "ip:127.0.0.1:PORT"))
            uris[board.settings.name] = f"ip:127.0.0.1:{_serve(server, stack)}"
        if isinstance(bench, UsrpBench):
            uris |= _serve_usrps(bench, stack)
        boards = (board.model_copy(update={"uri": uris.get(board.name, board.uri)}) for board in config.boards)
        yield config.model_copy(update={"boards": tuple(boards)})


@contextmanager
def reachable(config: Config) -> Iterator[Config]:
    """The config with every board at a URI: emulated ones are started here."""
    if config.radio.backend != "emulated":
        yield config
        return
    with served(config, build_bench(config)) as addressed:
        yield addressed


def _serve_usrps(bench: UsrpBench, stack: ExitStack) -> dict[str, str]:
    uris = {}
    for name, board in bench.usrps.items():
        args = device_args(board.settings.uri or f"type={EMULATED},serial={board.serial}")
        given = args.get("port", "0") if args["type"] == EMULATED else ""
        server = UsrpServer(board, _port(board.settings, given, f"type={EMULATED},serial=SERIAL,port=PORT"))
        uris[name] = ",".join(f"{key}={value}" for key, value in (args | {"port": _serve(server, stack)}).items())
    try:
        module_path()  # Once, before every node needs it.
    except RadioError as error:
        raise RunError(str(error)) from error
    return uris


def _port(board: BoardSettings, given: str, form: str) -> int:
    if not given.isdecimal() or int(given) > 65535:
        raise InputError(f"emulated boards stay on loopback; give {board.name} {form} or no uri")
    return int(given)


def _serve(server: socketserver.TCPServer, stack: ExitStack) -> int:
    stack.enter_context(server)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    stack.callback(server.shutdown)
    return server.server_address[1]
