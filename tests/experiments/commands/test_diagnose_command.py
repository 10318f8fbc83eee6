"""`cbm diagnose`."""

import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

from cbm_baselines import diagnose, heuristics
from instances import make

ID = "cbm/LoadSharing-v0"


def test_it_prints_the_diagnosis_and_draws_it(cbm):
    status, text, _ = cbm("diagnose", ID, "rate=0.5", "--policy", "threshold", "--discount", 0.9)
    env = make("LoadSharing", rate=0.5)
    assert status == 0
    assert str(diagnose(env, heuristics(env)["threshold"], discount=0.9)) in text
    assert pyplot.imread("runs/diagnosis.png")[..., :3].std() > 0.05


def test_it_takes_a_users_policy_on_the_spaces_that_are_asked_for(cbm):
    Path("my_policy.py").write_text("def act(x):\n    return (x > 0.7) @ [2, 1]\n")
    spaces = "float_observations=True", "flat_actions=True"
    data = cbm("diagnose", ID, *spaces, "--policy=my_policy:act", "--out=a/b.png", "--json")[1]
    del sys.modules["my_policy"]
    found = diagnose(make("LoadSharing"), lambda levels: levels >= 4)
    assert data["regret"] == pytest.approx(found.regret)
    assert data["cost_parts"] == pytest.approx(found.cost_parts)
    assert sorted(data["worst_states"][0]["observation"]) == [3, 4]
    assert Path(data["figure"]) == Path("a/b.png") and Path("a/b.png").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--policy", "treshold"], "Did you mean 'threshold'"),
        (["--policy", "nowhere:act"], "--policy nowhere:act"),
        (["--policy", "math:pi"], "policy"),
        (["--discount", "1.5"], "discount"),
        (["--out", "figure.txt"], "--out"),
        (["capacity=0"], "capacity"),
    ],
)
def test_bad_input_is_named(cbm, words, message):
    status, _, error = cbm("diagnose", ID, *words)
    assert status == 2 and message in error
    assert not Path("runs").exists()
