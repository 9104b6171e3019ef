import pytest

from testbed.config import load_config
from testbed.config.stored import settings_of


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("sim.channel.user_angles_deg", "-10,20.5", [-10, 20.5]),
        ("sim.channel.path_powers", "1, 0.5,0.25", [1, 0.5, 0.25]),
        ("sim.room.size", "8,700 cm,3", [8, 7, 3]),
        ("sim.room.user_distances", "2,4", [2, 4]),
        ("sim.room.user_positions", "[1,4],[5,2]", [[1, 4], [5, 2]]),
        ("sim.room.destinations", "3,4", [[3, 4]]),
        ("sim.room.walkers", "0,1", [0, 1]),
        ("control.remote", "north,south", ["north", "south"]),
        ("control.remote", "simulator", ["simulator"]),
        ("processing.transfer", "dft,none", ["dft", "none"]),
        ("processing.plugins", "json,math", ["json", "math"]),
        ("array.selection", "3,1", [1, 3]),
        ("array.selection", "comb", "comb"),
        ("sim.channel.axes", "user,0,antenna", "user,0,antenna"),
    ],
)
def test_a_list_key_takes_commas(key, text, expected):
    assert settings_of(load_config("paper", ["users.count=2", f"{key}={text}"]))[key] == expected


def test_a_list_in_a_row_of_a_table_takes_commas():
    board = load_config("pluto-emulated").boards[0]
    swapped = board.chains[::-1]
    assert (
        load_config("pluto-emulated", [f"boards.{board.name}.chains={','.join(swapped)}"]).boards[0].chains == swapped
    )
