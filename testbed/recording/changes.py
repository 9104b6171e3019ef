"""What a replay may change: the processing, the thresholds, and which of the recorded receivers it uses."""

from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from testbed.calibration.saved import SavedCalibration
from testbed.config import Config, change_config
from testbed.config.keys import all_keys
from testbed.config.loading import Overrides, parse_overrides
from testbed.errors import InputError
from testbed.recording.reader import Recording
from testbed.settings.lists import Indices

_RECEIVERS = ("array.selection", "array.receivers")


def replay_config(recording: Recording, overrides: Overrides) -> Config:
    """The recorded config with the user's changes. Plugins are code, so only those that the user names are kept."""
    recorded, changes = recording.config, parse_overrides(overrides)
    for key in changes:
        if key not in _RECEIVERS and not key.startswith(("processing.", "require.")):
            if key not in all_keys():
                change_config(recorded, {key: changes[key]})  # Names the nearest key.
            raise InputError(
                f"{key} was fixed when the samples were taken; record a new run to change it. "
                "A replay can set processing.*, require.*, array.selection and array.receivers."
            )
    if changes.keys() & _RECEIVERS:
        chosen = _chosen_receivers(recorded, *(changes.pop(key, None) for key in _RECEIVERS))
        changes |= {"array.selection": chosen, "array.receivers": len(chosen), "array.group": 1}
    # The recording says who was served with what, so neither its scheduler nor its file need be at hand.
    standalone: dict[str, Any] = {"processing.plugins": [], "payload.file": None, "users.scheduler": "round-robin"}
    return change_config(recorded, standalone | changes)


def _chosen_receivers(recorded: Config, selection: Any, count: Any) -> list[int]:
    held = list(recorded.receive)
    if count is not None and (type(count) is not int or not 1 <= count <= len(held)):
        raise InputError(f"array.receivers must be from 1 to the {len(held)} that were recorded, not {count!r}")
    if selection is None:
        selection = recorded.array.selection if recorded.array.selection in ("successive", "comb") else "random"
    size = count or len(held)
    rows = {
        "random": np.random.default_rng(recorded.seed).permutation(len(held))[:size],
        "successive": np.arange(size),
        "comb": np.arange(size) * (len(held) // size),
    }
    if (name := str(selection).strip().casefold()) in rows:
        return [held[row] for row in rows[name]]
    try:
        listed = TypeAdapter(Indices).validate_python(selection)
    except ValueError:
        listed = ()
    if not listed or not set(listed) <= set(held):
        raise InputError(f"array.selection must be {', '.join(rows)}, or distinct antennas of those recorded: {held}")
    if count not in (None, len(listed)):
        raise InputError(f"array.selection lists {len(listed)} antennas but array.receivers is {count}")
    return list(listed)


def for_receivers(calibration: SavedCalibration | None, recorded: Config, config: Config) -> SavedCalibration | None:
    """A recorded calibration, cut down to a config's receivers."""
    if calibration is None or config.receive == recorded.receive:
        return calibration
    rows = np.searchsorted(recorded.receive, config.receive)
    return replace(
        calibration,
        chains=replace(calibration.chains, receive=calibration.chains.receive[:, rows]),
        signature=replace(calibration.signature, receive=calibration.signature.receive[:, rows]),
        receive_error=calibration.receive_error[rows],
        setup=calibration.setup | {"receivers": list(config.receive)},
    )
