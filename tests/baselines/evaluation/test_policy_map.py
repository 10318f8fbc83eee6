"""Maps of policies."""

import numpy as np
import pytest
from matplotlib import pyplot

from cbm_baselines import ThresholdPolicy, plot_policy, solve
from instances import make


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


def cells_of(ax):
    return np.asarray(ax.images[0].get_array().T)


def names_in(ax):
    names = np.array([text.get_text() for text in ax.get_legend().get_texts()])
    return names[cells_of(ax)]


def test_plot_policy_shows_what_is_replaced():
    cells = cells_of(plot_policy(make("Series"), ThresholdPolicy([3, 12], waits=[0] * 12)))
    assert [cells[2, 0], cells[3, 0], cells[0, 11], cells[3, 11]] == [0, 1, 2, 3]


def test_the_default_slice_is_where_the_policy_lives():
    env = make("LoadSharing5-Instance2")
    best = solve(env).policy
    blank = plot_policy(env, best, components=(0, 1), levels=0)
    assert not cells_of(blank).any() and blank.texts
    ax = plot_policy(env, best)
    assert {"keep", "replace both"} <= set(names_in(ax).ravel())
    # It leaves components 1 and 3 failed for good.
    assert {ax.get_xlabel()[-1], ax.get_ylabel()[-1]} <= {"2", "4", "5"}
    assert ax.get_title().count("5") == 2


def test_a_chosen_slice_shows_the_actions_at_those_levels():
    env, levels = make("MixedFleet4"), [4, 0, 5, 0]
    best = solve(env).policy
    ax = plot_policy(env, best, components=(3, 1), levels=levels)
    assert (ax.get_xlabel()[-1], ax.get_ylabel()[-1], ax.get_title()) == (
        "4",
        "2",
        "others at 4, 5",
    )
    for (levels[3], levels[1]), code in np.ndenumerate(cells_of(ax)):
        assert code == best(levels)[3] + 2 * best(levels)[1]


def test_it_shows_what_is_carried_out_with_a_capacity_and_repairs():
    def ask(levels):
        return np.where(levels == 4, 1, 2 * (levels > 1))

    names = names_in(plot_policy(make("LoadSharing", repair_cost=1), ask))
    assert names[[0, 2, 2, 4, 5], [0, 0, 4, 3, 3]].tolist() == [
        *("keep", "repair first", "repair first and replace second"),
        *("replace first and repair second", "repair second"),
    ]
    names = names_in(plot_policy(make("LoadSharing", repair_cost=1, capacity=1), ask))
    assert names[[2, 4, 3], [4, 3, 2]].tolist() == [
        "replace second",
        "replace first",
        "repair first",
    ]


def test_beliefs_are_shown_by_their_expected_level():
    ax = plot_policy(
        make("KOutOfN-2of2"), lambda x: 1 * (x[:, 2::3] > 0.45) + 2 * (x[:, ::3] > 0.95)
    )
    assert names_in(ax)[[0, 14, 15], [10, 15, 15]].tolist() == [
        *("inspect first", "repair second", "repair both")
    ]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Fleet4", {"components": (0, 0)}, "components"),
        ("Fleet4", {"components": (0, 4)}, "components"),
        ("Fleet4", {"components": 1}, "components"),
        ("Fleet4", {"levels": 6}, "levels"),
        ("Fleet4", {"levels": [1, 2]}, "levels"),
        ("Fleet4", {"levels": -1}, "levels"),
        ("Tabular", {}, "two components"),
        ("MultiSite", {}, "single site"),
    ],
)
def test_what_cannot_be_drawn_is_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        plot_policy(make(name), lambda levels: levels >= 2, **options)
