"""A wrong finding that a meter is reversed would hide an overload, so it must not be possible."""

import random

import pytest

from controller.estimation.polarity import Polarity, Sample, check_polarity


@pytest.mark.parametrize("seed", range(10))
def test_import_is_never_corrected_into_export_that_nothing_explains(seed):
    rng, polarity, own_kw, metered_kw = random.Random(seed), Polarity(), 5.0, 8.0
    for tick in range(500):
        if rng.random() < 0.2:
            # The other load moves against each step of ours by twice as much, so the meter looks reversed.
            step_kw = rng.uniform(-min(own_kw, 3), min(metered_kw - 1, 3))
            own_kw, metered_kw = own_kw + step_kw, metered_kw - step_kw
        polarity = check_polarity(polarity, Sample(tick, metered_kw, own_kw, 0, own_kw, 0))
        assert polarity.sign == 1
