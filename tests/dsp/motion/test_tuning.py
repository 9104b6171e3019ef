import pytest

from benchmarks.motion import HEURISTICS, cost
from dsp.fusion import tuning as fusion_tuning
from dsp.motion import tuning as motion_tuning


def test_every_tuned_value_has_a_measure():
    names = {name for module in (fusion_tuning, motion_tuning) for name in vars(module) if name.isupper()} - {"TRACK"}
    assert names | {f"TRACK.{field}" for field in motion_tuning.TRACK._fields} == HEURISTICS.keys()


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_heuristic_earns_its_place(name):
    _, story, measure = HEURISTICS[name]
    assert cost(name, story, range(2))[measure] > 0.5
