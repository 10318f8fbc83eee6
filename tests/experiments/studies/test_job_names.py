"""What a stored run is known by."""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from cbm_envs.registry import make_system
from cbm_experiments.studies.jobs import Job


def test_a_new_fit_under_an_old_name_is_another_job(tmp_path, request):
    path = tmp_path / "model.json"
    shutil.copy(request.config.rootpath / "tests" / "data" / "tubes-model-v1.json", path)
    job = Job("cbm/Tubes-v0", {"model_file": str(path)})
    before, spread = job.name(), make_system(job.env_id, job.parameters).spread
    assert replace(job).name() == before
    path.write_text(path.read_text().replace('"spread": 0.', '"spread": 1.'))
    assert replace(job).name() != before
    # The first job keeps the fit that it was named for, on a worker too.
    sent = pickle.loads(pickle.dumps(job))
    path.unlink()
    assert sent.name() == before
    assert make_system(sent.env_id, sent.env_parameters()).spread == spread


@pytest.mark.parametrize("given", ["a.json,b.json", ["a.json", "b.json"]])
def test_each_of_several_model_files_counts(tmp_path, monkeypatch, request, given):
    monkeypatch.chdir(tmp_path)
    for name in ("a.json", "b.json"):
        shutil.copy(request.config.rootpath / "tests" / "data" / "wear-model-v1.json", name)
    job = Job("cbm/Series-v0", {"model_file": given})
    before = job.name()
    Path("b.json").write_text(Path("b.json").read_text() + " ")
    assert replace(job).name() != before
    copies = [Path(x).read_bytes() for x in job.env_parameters()["model_file"]]
    assert copies == [Path("a.json").read_bytes()] * 2
