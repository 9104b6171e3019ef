"""Each tuned value earns its place: turned off, it costs something on the scene that needs it."""

import pytest

from benchmarks.tune import HEURISTICS, cost_without
from dsp.transfer.auto import tuning

LEAST_COST = 0.1  # In dB, or in fits for each user.
# Effects that a few channels cannot show.
GROUPS = {"PATHS.tilt": 4, "PATHS.path_penalty": 4, "PATHS.wide_levels": 4}


@pytest.mark.parametrize("name", HEURISTICS)
def test_something_is_lost_without(name):
    assert cost_without(name, GROUPS.get(name, 2), seed=1)[HEURISTICS[name][2]] > LEAST_COST


def test_no_value_goes_unmeasured():
    numbers = {name for name, value in vars(tuning).items() if name.isupper() and isinstance(value, int | float)}
    assert numbers | {f"PATHS.{field}" for field in tuning.PathTuning._fields} <= set(HEURISTICS)
