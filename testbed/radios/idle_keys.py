"""The channel's keys that a config sets, and that its channel model never reads."""

from drivers.schema import Section
from testbed.config import Config

_PAPER = {"paths", "path_powers", "line_of_sight", "max_elevation_deg", "delay_spread", "doppler", "xpr_db"}
_BEARINGS = {"max_angle_deg", "user_angles_deg"}
_ROOM_OR_CDL = {"room": "sim.room.speed", "cdl": "sim.cdl.speed"}


def idle_keys(config: Config) -> list[str]:
    """A warning for each reason why keys that differ from their defaults have no effect."""
    sim = config.sim
    tables = {"channel": sim.channel, "room": sim.room, "cdl": sim.cdl}
    changed = [f"sim.{name}.{key}" for name, table in tables.items() for key in _changed(table)]
    warnings = []
    for keys, reason in _reasons(config):
        if idle := [key for key in changed if key in keys or key.rpartition(".")[0] in keys]:
            warnings.append(f"{', '.join(idle)} {'has' if len(idle) == 1 else 'have'} no effect {reason}.")
            changed = [key for key in changed if key not in idle]
    return warnings


def _changed(table: Section) -> list[str]:
    return [key for key, field in type(table).model_fields.items() if getattr(table, key) != field.default]


def _reasons(config: Config) -> list[tuple[set[str], str]]:
    """Keys or whole tables, each set with the reason why it is not read."""
    channel, room, geometry = config.sim.channel, config.sim.room, config.geometry
    if config.radio.backend == "boards":
        return [({"sim.channel", "sim.room", "sim.cdl"}, "on real boards")]
    model = "file" if channel.file else channel.model
    of_files = set(type(channel).model_fields) - _PAPER - _BEARINGS - {"model", "file", "redraw_every"}
    where = "beside sim.channel.file" if channel.file else f'with sim.channel.model = "{model}"'
    mover = "sim.channel.time_step" if channel.file else _ROOM_OR_CDL.get(model)
    paper, known = model == "geometric", model in ("geometric", "file", *_ROOM_OR_CDL)
    held = not config.simulated and not channel.follows_clock
    rules = [
        (not channel.file, _own(*of_files), "without sim.channel.file"),
        (mover, _own("doppler"), f"{where}; movement is set by {mover}"),
        (model == "cdl", _own("delay_spread"), f"{where}; set sim.cdl.delay_spread"),
        (mover, _own(*_PAPER), where),
        (model in ("file", "room"), _own(*_BEARINGS), where),
        (known and model != "room", {"sim.room"}, where),
        (known and model != "cdl", {"sim.cdl"}, where),
        (held, _own("doppler"), "on emulated boards, which hold one draw of this channel still"),
        (paper and geometry.is_grid and geometry.rows == 1, _own("max_elevation_deg"), "on an array of one row"),
        (paper and geometry.polarisations == 1, _own("xpr_db"), "on an array of one polarisation"),
        (
            channel.user_angles_deg and (model == "cdl" or (paper and channel.paths == 1)),
            _own("max_angle_deg"),
            "where sim.channel.user_angles_deg gives every angle",
        ),
        (known and not config.sim.cdl.speed, {"sim.cdl.headings_deg"}, "while sim.cdl.speed is 0"),
        (known and not room.speed, {"sim.room.destinations"}, "while sim.room.speed is 0"),
        (known and room.walkers == (), {"sim.room.speed", "sim.room.destinations"}, "while sim.room.walkers is empty"),
        (
            known and room.user_positions and (room.destinations or not room.speed),
            {"sim.room.user_distances"},
            "where every place is given",
        ),
        # A 0 there asks for one draw, and gets it.
        (
            channel.redraw_every and (model == "room" or channel.time_step or not config.simulated),
            _own("redraw_every"),
            "on a channel that is never drawn afresh",
        ),
    ]
    return [(keys, reason) for holds, keys, reason in rules if holds]


def _own(*keys: str) -> set[str]:
    return {f"sim.channel.{key}" for key in keys}
