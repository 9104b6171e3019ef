"""From a whole config to the small settings objects that the link's layers take."""

from typing import Any

from drivers.settings import BoardSettings
from testbed.config.model import Config
from testbed.frame.layout import Layout
from testbed.frame.timeline import Timeline
from testbed.settings.calibration import CalibrationPlan
from testbed.settings.link import LinkSettings

_CALIBRATED_KEYS = {
    "array": ("antennas", "row_spacing", "rows", "spacing"),
    "radio": ("bandwidth", "rx_gain_db", "sample_rate", "tx_gain_db", "xo_correction"),
}
_CALIBRATED_IF_SET = {"array": {"polarisations", "positions"}, "radio": {"usrp_tx_gain_db"}}
"""Left out at their defaults, so that a calibration from before a key existed still matches."""


def frame_layout(config: Config) -> Layout:
    """Where everything sits in a config's frame."""
    sample_rate = config.radio.sample_rate
    return Layout(
        config.frame,
        antennas=config.array.antennas,
        receive=config.receive,
        users=config.users.count,
        streams=config.users.together("downlink"),
        user_antennas=config.users.antennas,
        sample_rate=sample_rate,
        amplitude=config.amplitude,
        free_running=config.free_running,
        max_frequency=config.users.max_frequency_offset_ppm * 1e-6 * config.carrier / sample_rate,
        clock_per_carrier=sample_rate / config.carrier * config.users.track_clock,
    )


def frame_timeline(config: Config) -> Timeline:
    """The bursts of a config's frame."""
    return Timeline(frame_layout(config), len(config.users.active), config.tracks_drift)


def link_settings(config: Config) -> LinkSettings:
    """What a config's base station and users are made from."""
    return LinkSettings(
        layout=frame_layout(config),
        geometry=config.geometry,
        users=config.users,
        data={"uplink": config.uplink, "downlink": config.downlink},
        processing=config.processing,
        feedback=config.feedback,
        power=config.power,
        payload=config.payload,
        seed=config.seed,
        probe=config.users.rows.ports if config.tracks_drift else None,
    )


def calibration_plan(config: Config) -> CalibrationPlan:
    """What calibrating a config's array takes."""
    return CalibrationPlan(
        settings=config.calibration,
        layout=frame_layout(config),
        geometry=config.geometry,
        carrier=config.carrier,
        probes=tuple(range(config.users.rows.ports, config.users.rows.ports + config.probes)),
        setup=_calibrated_setup(config),
        array_boards=len(_array_boards(config)),
    )


def _calibrated_setup(config: Config) -> dict[str, Any]:
    setup: dict[str, Any] = {"receivers": list(config.receive), "radio.carrier": config.carrier}
    setup |= {"frame.fft_size": config.frame.fft_size, "frame.subcarriers": config.frame.used}
    for table, keys in _CALIBRATED_KEYS.items():
        setup |= {f"{table}.{key}": getattr(getattr(config, table), key) for key in keys}
    for table, optional in _CALIBRATED_IF_SET.items():
        given = getattr(config, table).model_dump(mode="json", include=optional, exclude_defaults=True)
        setup |= {f"{table}.{key}": value for key, value in given.items()}
    for board in _array_boards(config):
        settings = board.model_dump(mode="json", include={"chains", "tx_gain_db", "rx_gain_db"})
        settings |= board.model_dump(mode="json", include={"usrp_tx_gain_db"}, exclude_defaults=True)
        setup |= {f"boards.{board.name}.{key}": value for key, value in settings.items()}
    return setup


def _array_boards(config: Config) -> list[BoardSettings]:
    return [board for board in config.boards if board.wired("antenna") and not config.simulated]
