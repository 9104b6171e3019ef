"""Opens and silences a config's radios, whichever drivers they need."""

import logging
from collections.abc import Mapping
from contextlib import AbstractContextManager

import numpy as np

from drivers.boards import LEFT_POWERED_DOWN
from drivers.driver import DriverSettings
from drivers.radio import Burst, Capture, Radio, RadioError, RadioInfo
from drivers.settings import BoardSettings, RadioSettings
from drivers.usrp_address import EMULATED
from dsp.checks import complex64_array
from sim_backend.radios import simulated_radios
from sim_backend.usrp.module import load_module
from testbed import plugins
from testbed.config import Config
from testbed.errors import InputError, RunError
from testbed.radios.simulation import build_world


def open_radios(config: Config, node: str) -> Mapping[str, Radio]:
    """The radios of one node: both simulated ones, which share their air, or one board."""
    if config.simulated:
        return simulated_radios(build_world(config))
    plugins.load_plugins(config.processing.plugins)
    board = next(board for board in config.boards if board.name == node)
    settings = DriverSettings(board, config.radio)
    _let_uhd_find(board)
    if plugins.is_built_in("radio", board.model):
        return {node: plugins.find("radio", board.model).open(settings)}
    return {node: _OwnRadio(settings)}


def mute(board: BoardSettings, radio: RadioSettings) -> None:
    """Silence a board through its driver, whose plugin has been loaded."""
    driver = plugins.find("radio", board.model)
    _let_uhd_find(board)
    with _blamed_on(board):
        driver.mute(DriverSettings(board, radio))


def mute_after_kill(config: Config, board: BoardSettings) -> None:
    """For a way out that must go on whatever happens."""
    try:
        plugins.load_plugins(config.processing.plugins)
        mute(board, config.radio)
    except (RadioError, RunError, InputError) as error:
        logging.getLogger("drivers").warning("%s It may still be transmitting; run `testbed mute`.", error)


def warn_of_power_down(config: Config) -> None:
    """On the way out, tell how real boards were left."""
    if config.radio.backend == "boards" and any(board.is_ad936x for board in config.boards):
        logging.getLogger("testbed").warning(LEFT_POWERED_DOWN)


def _let_uhd_find(board: BoardSettings) -> None:
    if board.is_usrp and EMULATED in (board.uri or ""):
        load_module()


def _blamed_on(board: BoardSettings) -> AbstractContextManager[None]:
    return plugins.blamed_on("radio", board.model, passing=(RadioError,))


class _OwnRadio:
    """A user's radio, held to the contract, so that its mistakes are named and go no further."""

    def __init__(self, settings: DriverSettings) -> None:
        self._board, self._capture = settings.board, 0
        driver = plugins.find("radio", self._board.model)
        with _blamed_on(self._board):
            self._radio = driver.open(settings)
            try:
                self._check_info()
            except Exception:
                self._radio.close()
                raise

    @property
    def info(self) -> RadioInfo:
        return self._radio.info

    def arm(self, burst: Burst) -> None:
        burst.check(self.info)
        self._capture = burst.capture
        with _blamed_on(self._board):
            self._radio.arm(burst)

    def trigger(self) -> None:
        with _blamed_on(self._board):
            self._radio.trigger()

    def collect(self) -> Capture:
        with _blamed_on(self._board):
            capture, shape = self._radio.collect(), (self.info.receivers, self._capture)
            samples, clipped = (
                complex64_array("its capture", capture.samples, "..."),
                np.asarray(capture.clipped, float),
            )
            if samples.shape != shape or clipped.shape != shape[:1]:
                raise ValueError(
                    f"its samples are {samples.shape} and clipped {clipped.shape}, not {shape}, {shape[:1]}"
                )
            return Capture(samples, clipped, float(capture.time), capture.temperature)

    def close(self) -> None:
        with _blamed_on(self._board):
            self._radio.close()

    def _check_info(self) -> None:
        info, name, chains = self._radio.info, self._board.name, len(self._board.chains)
        if not isinstance(info, RadioInfo) or info.name != name or min(info.transmitters, info.receivers) < chains:
            raise ValueError(f"its info must be a RadioInfo named {name!r}, with {chains} chains or more; got {info!r}")
