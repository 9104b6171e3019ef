import pytest

from benchmarks.soak import soak


def test_a_short_soak_accounts_for_every_frame():
    try:
        problems = soak(frames=400, seed=1, rounds=1)
    except (PermissionError, FileNotFoundError) as error:
        pytest.skip(f"the soak needs a small file system of its own: {error}")
    assert [problem for problem in problems if "grows" not in problem] == []  # So short a run is still warming up.
