"""A damaged file gives a result or a message, and never a traceback."""

import random

from tests.series.fuzzing import SEEDS, damaged, read_in_every_way


def test_damaged_files_never_crash_a_reader(write):
    results = [read_in_every_way(write(damaged(data, random.Random(n)))) for n, data in enumerate(SEEDS * 2)]
    # The damage is mild enough that the readers get past the header.
    assert sum(map(bool, results)) > len(results) / 5
