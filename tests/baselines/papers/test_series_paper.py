"""The methods of the series paper."""

import pytest

from cbm_baselines.papers import series
from instances import make


def test_series_policy_iteration_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="too many"):
        series.policy_iteration(make("Series5"))
