"""Bad parameters are refused by name."""

from dataclasses import make_dataclass

import gymnasium as gym
import pytest

from cbm_baselines.dp.cache import fingerprint
from cbm_envs import parameter
from cbm_envs.systems.series import Series


@pytest.mark.parametrize(
    ("name", "parameters", "named"),
    [
        ("LoadSharing", {"rate": -1}, "rate"),
        ("LoadSharing", {"rate": float("nan")}, "rate"),
        ("LoadSharing", {"rate": [1, 2, 3]}, "rate takes one number or 2"),
        ("LoadSharing", {"rate": "fast"}, "rate"),
        ("LoadSharing", {"n_components": 2.5}, "n_components"),
        ("LoadSharing", {"n_components": True}, "n_components"),
        ("LoadSharing", {"min_working": 3}, "min_working"),
        ("LoadSharing", {"setup_cots": 3}, "Did you mean 'setup_cost'"),
        ("LoadSharing", {"horizon": 0}, "horizon"),
        ("Series", {"dynamics": "smooth"}, "dynamics"),
        ("Series", {"scale": 0}, "scale"),
        ("Series", {"n_levels": 2}, "n_levels"),
        ("Series", {"n_levels": [5, 2]}, "n_levels must be at least 3"),
        ("Series", {"n_levels": [5, 6, 7]}, "n_levels takes one number or 2"),
        ("Geometric", {"failure_probability": [0.5, 0.6]}, "failure_probability"),
        ("Geometric", {"reliability_levels": [0.5, 1]}, "reliability_levels"),
        ("Geometric", {"max_failures": 50_000}, "max_failures"),
        ("Tubes", {"interaction": [([0, 0], [1, 2])] * 2}, "interaction"),
        ("Tubes", {"preventive_residual": 200}, "preventive_residual"),
        ("Tubes", {"grid_step": 500}, "grid_step"),
        ("Tubes", {"loss": 3}, "loss"),
        ("Tubes", {"model_file": "nowhere.json"}, "nowhere.json"),
        ("Bridge", {"counts": [0, 0]}, "counts"),
        ("Bridge", {"class_width": [4, 5, 6]}, "class_width takes"),
        ("Bridge", {"class_width": [[4, 4], 5]}, "each of the 5 classes"),
        ("Bridge", {"class_width": [[4] * 5] * 3}, "class_width takes one row"),
        ("Bridge", {"class_width": [4, 4, 0, 4, 4]}, "class_width must be above 0"),
        ("Bridge", {"inspection_cost": 10}, "inspection_cost"),
        ("Bridge", {"repair_cost": [[9000, 9000]]}, "repair_cost"),
    ],
)
def test_bad_parameters_are_named(name, parameters, named):
    for build in (gym.make, gym.make_vec):
        with pytest.raises((ValueError, TypeError), match=named):
            build(f"cbm/{name}-v0", **parameters)


def test_added_parameters_change_a_fingerprint_only_when_they_are_set():
    fields = [(name, tuple, parameter(0, per="n_components", added=True)) for name in "ab"]
    later = make_dataclass("Series", fields, bases=(Series,), frozen=True, kw_only=True)
    assert fingerprint(later()) == fingerprint(later(a=[0, 0])) == fingerprint(Series())
    assert len({fingerprint(x) for x in (later(), later(a=1), later(b=1), later(a=1, b=1))}) == 4
