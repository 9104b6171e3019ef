import numpy as np
import pytest
from scipy import stats

from testbed.metrics.differences import Difference, MethodDifferences, run_difference
from testbed.metrics.intervals import level_interval, mean_interval, paired_difference, rate_interval
from testbed.metrics.results import BlockMetrics, FrameMetrics


@pytest.mark.parametrize("seed", range(5))
def test_a_paired_difference_is_the_paired_t_interval(seed):
    rng = np.random.default_rng(seed)
    shared = rng.normal(20, 3, 2 + 5 * seed)
    own, other = shared + rng.normal(0, 0.2, (2, len(shared)))
    found = paired_difference(mean_interval(own), mean_interval(other), own, other)
    assert found[1:] == pytest.approx(tuple(stats.ttest_rel(own, other).confidence_interval()))


def test_powers_in_a_fixed_ratio_differ_by_just_that():
    powers = np.random.default_rng(0).exponential(size=9)
    found = paired_difference(level_interval(10 * powers), level_interval(powers), 10 * powers, powers)
    assert found == pytest.approx((10, 10, 10), abs=1e-6)


@pytest.mark.parametrize("errors", [0, 1, 3, 100])
def test_errors_that_do_not_cluster_get_the_exact_binomial_interval(errors):
    found = rate_interval([errors / 100] * 4, 400)
    assert found[1:] == pytest.approx(tuple(stats.binomtest(4 * errors, 400).proportion_ci()), abs=1e-9)


@pytest.mark.parametrize("cluster", [1, 40])
def test_an_interval_of_few_errors_covers_the_true_rate(cluster):
    """About three events in 20 trials, where Student's interval covers in under nine cases of ten."""
    rng, tries = np.random.default_rng(0), 10_000
    rates, truth = cluster * rng.poisson(0.2, (300, 20)) / tries, cluster * 0.2 / tries
    found = np.array([rate_interval(each, 20 * tries) for each in rates])
    assert np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) >= 0.95
    assert np.all((found[:, 1] > 0) == (found[:, 0] > 0))
    assert np.median(found[:, 2]) < 5 * truth


def frame(number, method, efficiency, nmse=0.1, dropped=None):
    block = BlockMetrics(0, 100, 0, int(100 * efficiency), 0.0, 2**efficiency - 1)
    return FrameMetrics(frame=number, method=method, downlink=[block], nmse=nmse, air_time=1.0, dropped=dropped)


def test_methods_are_paired_round_by_round_and_a_lost_reference_spoils_only_its_round():
    levels, differences = np.random.default_rng(0).integers(2, 12, 100), MethodDifferences(["a", "b"], 1)
    for turn, level in enumerate(levels.tolist()):
        if turn != 7:
            differences.add(frame(2 * turn, "a", level, nmse=level))
        differences.add(frame(2 * turn + 1, "b", level + 1, nmse=level / 10))
    assert differences.of("a") == {}
    found = differences.of("b")
    assert found["against"] == "a"
    for name, expected in (("downlink_sum_se", 1), ("downlink_goodput", 100), ("nmse_db", -10)):
        assert list(found["difference"][name].values()) == pytest.approx([expected] * 3, abs=1e-4)


def test_frames_that_are_alike_do_not_narrow_the_interval():
    gains, difference = np.random.default_rng(0).uniform(0, 2, 16), Difference(1, 1)
    for number, gain in enumerate(np.repeat(gains, 8)):
        difference.add(frame(number, "b", 5 + gain), frame(number, "a", 5))
    found = difference.as_dict()["downlink_sum_se"]
    assert (found["low"], found["high"]) == pytest.approx(tuple(stats.ttest_1samp(gains, 0).confidence_interval()))


def test_two_runs_differ_over_the_frames_that_both_completed():
    one, other = [frame(0, "a", 9, dropped="down"), frame(1, "a", 4)], [frame(0, "a", 1), frame(1, "a", 3)]
    assert run_difference(one, 1, other, 1)["downlink_sum_se"] == {"mean": pytest.approx(1), "low": None, "high": None}
    assert run_difference([], 1, [], 1) == {}
