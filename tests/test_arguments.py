"""The check of whole-number arguments."""

import numpy as np
import pytest

from gp_harness.arguments import check_count


@pytest.mark.parametrize(("inside", "outside"), [(1, 0), (np.int64(5), np.int64(6))])
def test_the_bounds_are_included(inside, outside):
    check_count("order", inside, 1, 5)
    with pytest.raises(ValueError, match="order must be an integer from 1 to 5"):
        check_count("order", outside, 1, 5)


@pytest.mark.parametrize("value", [2.0, "2", None, True, np.True_, np.nan])
def test_only_integers_are_counts(value):
    with pytest.raises(ValueError, match="top must be an integer of at least 1"):
        check_count("top", value)


def test_an_allowed_bool_counts_as_its_number():
    check_count("n_bootstrap", False, 0, allow_bool=True)
    with pytest.raises(ValueError, match="got False"):
        check_count("n_bins", False, 1, allow_bool=True)
