"""Maps of policies."""

from cbm_baselines import ThresholdPolicy, plot_policy
from instances import make


def test_plot_policy_shows_what_is_replaced():
    ax = plot_policy(make("Series"), ThresholdPolicy([3, 12], waits=[0] * 12))
    cells = ax.images[0].get_array().T
    assert [cells[2, 0], cells[3, 0], cells[0, 11], cells[3, 11]] == [0, 1, 2, 3]
