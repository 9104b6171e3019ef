"""Checks that a config's boards make one array, and may transmit."""

from collections import Counter
from typing import Literal

from drivers.driver import DriverSettings
from drivers.settings import USRP_KEYS, BoardSettings, RadioSettings
from drivers.usrp_address import device_args
from testbed.errors import InputError
from testbed.frame.numerology import FrameSettings

_OPPOSITE = "A USRP's gain counts up from its weakest, and a Pluto's down from its strongest."
_PLUTO_KEYS = ("max_tx_gain_db", "tx_gain_db", "xo_correction")
_PLUTO_RX_GAIN = 73


def check_boards(
    radio: RadioSettings, boards: tuple[BoardSettings, ...], antennas: int, users: int, user_antennas: int = 1
) -> None:
    """Raise `ValueError` with the first thing to fix."""
    if not boards:
        raise ValueError(f'radio.backend = "{radio.backend}" needs [[boards]]; see `testbed init --preset pluto-array`')
    _check_conventions(radio, boards)
    _check_safety(radio, boards)
    for key, field in (("name", "name"), ("uri", "place")):
        for value, times in Counter(getattr(board, field) for board in boards).items():
            if value is not None and times > 1:
                raise ValueError(f"two boards have the {key} {value!r}; give each its own")
    _check_wired(boards, "antenna", antennas)
    _check_wired(boards, "user", users, user_antennas)
    for board in boards:
        for chain, times in Counter(chain for chain in board.chains if chain.startswith("user")).items():
            if times != user_antennas:
                raise ValueError(f"{chain} is on several boards, but its antennas must share one oscillator; use one")
    _check_wired(boards, "probe", sum(len(board.wired("probe")) for board in boards))
    _check_coherence(boards)


def runs_free(boards: tuple[BoardSettings, ...]) -> bool:
    """Whether any terminal starts at a time of its own. Among USRPs, one with no wire follows the beacon."""
    return any(board.trigger == "none" for board in boards) and not all(board.is_usrp for board in boards)


def check_bandwidth(radio: RadioSettings, frame: FrameSettings) -> None:
    """Raise `InputError` if the boards' filters would cut into the signal."""
    width = radio.sample_rate * (frame.used + 1) / frame.fft_size
    if radio.backend != "sim" and radio.bandwidth is not None and radio.bandwidth < width:
        raise InputError(
            f"radio.bandwidth is {radio.bandwidth / 1e6:g} MHz, but the signal is {width / 1e6:.4g} MHz wide, so the "
            "boards' filters would cut it. Raise it or leave it out, or lower radio.sample_rate or frame.subcarriers."
        )


def _check_conventions(radio: RadioSettings, boards: tuple[BoardSettings, ...]) -> None:
    """What was written for one kind of board is never taken for the other."""
    kinds, defaults = {board.is_usrp for board in boards}, RadioSettings()
    for key in _PLUTO_KEYS if kinds == {True} else USRP_KEYS if kinds == {False} else ():
        if getattr(radio, key) != getattr(defaults, key):
            meant, present, own = ("Plutos", "every", "usrp_") if kinds == {True} else ("USRPs", "no", "")
            fix = f" and set radio.max_{own}tx_gain_db and radio.{own}tx_gain_db. {_OPPOSITE}" if "gain" in key else "."
            raise ValueError(f"radio.{key} is for {meant}, but {present} board is a USRP. Remove it{fix}")
    for board in boards:
        own, other = ("usrp_tx_gain_db", "tx_gain_db") if board.is_usrp else ("tx_gain_db", "usrp_tx_gain_db")
        if getattr(board, other) is not None:
            raise ValueError(f"board {board.name!r} is a {board.model}, so it takes {own}, not {other}. {_OPPOSITE}")
        if board.trigger not in (taken := ("pps", "none") if board.is_usrp else ("leader", "follower", "none")):
            raise ValueError(f"board {board.name!r} is a {board.model}, so its trigger is one of {', '.join(taken)}")
        if board.is_ad936x and "type=" in (board.uri or ""):
            raise ValueError(f'board {board.name!r} has the uri of a USRP; set its model = "usrp"')
        try:
            if board.is_usrp and (board.uri or radio.backend == "boards"):
                device_args(board.uri)
        except ValueError as error:
            raise ValueError(f"board {board.name!r}: {error}") from None


def _check_safety(radio: RadioSettings, boards: tuple[BoardSettings, ...]) -> None:
    for board in boards:
        key = "usrp_tx_gain_db" if board.is_usrp else "tx_gain_db"
        if radio.carrier is None or getattr(radio, f"max_{key}") is None:
            raise ValueError(
                f"boards never transmit without an explicit radio.carrier and radio.max_{key}. "
                "Set both to what your licence and your attenuators allow."
            )
        if radio.backend == "emulated" and not board.is_built_in:
            raise ValueError(
                f'board {board.name!r}: there is no emulated {board.model!r}; set radio.backend = "boards"'
            )
        if board.is_ad936x and len(board.chains) > 4:
            raise ValueError(f"board {board.name!r} lists {len(board.chains)} chains; an AD9361 board has at most 4")
        if radio.backend == "boards" and board.is_ad936x and not board.uri:
            raise ValueError(f'board {board.name!r} has no uri, and there is no default. Set one, such as "ip:HOST".')
        settings = DriverSettings(board, radio)
        if (gain := getattr(settings, key)) > (ceiling := getattr(radio, f"max_{key}")):
            raise ValueError(
                f"board {board.name!r} would transmit at {gain:g} dB, above radio.max_{key} "
                f"({ceiling:g} dB). Lower its {key}."
            )
        if board.is_ad936x and settings.rx_gain_db > _PLUTO_RX_GAIN:
            raise ValueError(f"board {board.name!r} takes an rx_gain_db of at most {_PLUTO_RX_GAIN}; lower it")


def _check_wired(
    boards: tuple[BoardSettings, ...], role: Literal["antenna", "user", "probe"], count: int, each: int = 1
) -> None:
    wired = Counter(chain for board in boards for chain in board.chains if chain.startswith(role))
    for number in range(count):
        times = wired.pop(f"{role} {number}", 0)
        if times != each:
            wanted = "one" if each == 1 else f"{each}, one for each of users.antennas"
            raise ValueError(f"{role} {number} is on {times} chains of the [[boards]]; wire it to exactly {wanted}")
    if wired:
        raise ValueError(f'{next(iter(wired))} is wired, but they count from 0 to {count - 1}; mark it "unused"')


def _check_coherence(boards: tuple[BoardSettings, ...]) -> None:
    array = [board for board in boards if board.wired("antenna")]
    for board in array:
        if board.wired("user") or board.wired("probe"):
            raise ValueError(f"board {board.name!r} has both antennas and terminals; give the terminals their own")
        if board.is_usrp != array[0].is_usrp:
            raise ValueError("USRPs share no start with other boards; make the array of one kind")
        if len(array) > 1 and (board.reference != "shared" or board.trigger == "none"):
            alone = "A board with no PPS" if board.is_usrp else "A board with no TDD engine"
            raise ValueError(
                f"board {board.name!r} needs the shared reference and the shared trigger: without both, several boards "
                f"cannot precode together. {alone} can be the whole array, or a user."
            )
    for board in boards:
        if board.trigger == "pps" and (board.reference != "shared" or array[0].trigger != "pps"):
            raise ValueError(
                f'board {board.name!r} has trigger = "pps", which holds the time only with reference = "shared" and '
                'an array on the same PPS. A user with no wire has trigger = "none".'
            )
        if array[0].is_usrp and board.trigger in ("leader", "follower"):
            raise ValueError(f'USRPs give no trigger, so board {board.name!r} must run free; set its trigger = "none"')
    triggers = Counter(board.trigger for board in boards)
    if triggers["leader"] != 1 and triggers["leader"] + triggers["follower"]:
        raise ValueError(f'the shared trigger needs one board with trigger = "leader"; there are {triggers["leader"]}')
