import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsp
from dsp.array.selection import one_path_bound


@given(st.integers(1, 12), st.integers(1, 12), st.integers(1, 3), st.sampled_from(["random", "successive", "comb"]))
def test_selections_are_whole_distinct_boards(chosen, spare, group, method):
    boards = dsp.select_receivers((chosen + spare) * group, chosen * group, method, group=group) // group
    assert np.unique(boards, return_counts=True)[1].tolist() == [group] * chosen
    assert boards.max() < chosen + spare


@pytest.mark.parametrize(("receivers", "group"), [(16, 1), (32, 2)])
def test_designed_beats_the_median_random_layout_in_both_aims(receivers, group):
    angles = np.arcsin(np.linspace(2 / 128, 1, 2000))

    def merits(method, seed=0):
        receive = dsp.select_receivers(128, receivers, method, seed, group)
        return dsp.beam_pattern(receive, 128, angles).max(), dsp.cramer_rao_nmse([0.2], [1.0], receive, 128, 1.0)

    assert (merits("designed") < np.median([merits("random", seed) for seed in range(30)], axis=0)).all()


def test_closed_form_bound_equals_the_numerical_one():
    receive, geometry = [0, 3, 4, 9], dsp.ArrayGeometry(16)
    numerical = dsp.cramer_rao_nmse([0.4], [1.0], receive, geometry, 1.0)
    assert one_path_bound(np.isin(np.arange(16), receive), geometry) == pytest.approx(numerical)
