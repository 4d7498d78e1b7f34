"""The tolerance bounds the error under a gravity field, and is not far over it."""

import pytest
from timing.cases import LOW
from tolerance import shares


@pytest.mark.slow
@pytest.mark.parametrize("degree", [20, 70])
def test_the_worst_error_of_a_day_lies_just_under_the_tolerance(degree):
    found = shares(LOW, degree)
    assert found.max() < 1 and found.min() > 1 / 30
