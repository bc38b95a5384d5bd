from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.series.series import Series
from controller.series.zones import from_wall, to_wall
from tests.forecast.sites import at

GAPPED = Series([0, 10, 30], [10, 20, np.inf], [1, 3, 5])
steps = st.lists(st.none() | st.integers(-9, 9), min_size=12, max_size=12)


def by_second(values):
    return Series.between(np.arange(13) * 3, [np.nan if each is None else each for each in values])


def test_a_step_holds_from_its_start_until_its_end():
    assert [GAPPED.at(time) for time in (-1, 0, 10, 20, 29.9, 30, 1e12)] == [None, 1, 3, None, None, 5, 5]


def test_means_leave_out_what_is_unknown():
    np.testing.assert_equal(GAPPED.means([-5, 0, 20, 25, 50]), [np.nan, 2, np.nan, 5])
    assert np.isnan(Series().means([0, 1, 2])).all()


def test_equal_values_have_exactly_that_mean():
    assert Series.between([0, 1, 4, 11], [0.1] * 3).means([0, 11]).tolist() == [0.1]


def test_before_cuts_a_step_and_keeps_nothing_later():
    assert GAPPED.before(15) == Series([0, 10], [10, 15], [1, 3])
    assert len(GAPPED.before(0)) == 0


@pytest.mark.parametrize("arrays", [([0], [0], [1]), ([0, 5], [6, 9], [1, 1]), ([0], [1], [1, 2])])
def test_steps_that_make_no_sense_are_refused(arrays):
    with pytest.raises(ValueError, match="must"):
        Series(*arrays)


@given(steps, steps, st.sets(st.integers(-3, 40), min_size=2))
def test_updated_and_means_agree_with_counting_seconds(old, new, edges):
    merged, edges = by_second(old).updated(by_second(new)), sorted(edges)
    seconds = {n: old[n // 3] if new[n // 3] is None else new[n // 3] for n in range(36)}
    for start, end, mean in zip(edges, edges[1:], merged.means(edges), strict=False):
        known = [seconds[n] for n in range(start, end) if seconds.get(n) is not None]
        assert mean == pytest.approx(np.mean(known) if known else np.nan, nan_ok=True)


@pytest.mark.parametrize(
    "name", ["Europe/Amsterdam", "America/Los_Angeles", "Australia/Lord_Howe", "Asia/Kathmandu"]
)
def test_wall_times_agree_with_zoneinfo(name):
    zone = ZoneInfo(name)
    times = np.arange(at("2024-01-01T00:00Z"), at("2025-01-01T00:00Z"), 1800)
    wall = to_wall(zone, times)
    local = [datetime.fromtimestamp(time, zone) for time in times]
    assert (wall - times).tolist() == [each.utcoffset().total_seconds() for each in local]
    first, second = from_wall(zone, wall)
    assert (np.where([each.fold for each in local], second, first) == times).all()
