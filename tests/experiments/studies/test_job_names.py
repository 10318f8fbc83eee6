"""What a stored run is known by."""

import shutil

from cbm_experiments.studies.jobs import Job


def test_a_new_fit_under_an_old_name_is_another_job(tmp_path, request):
    path = tmp_path / "model.json"
    shutil.copy(request.config.rootpath / "tests" / "data" / "tubes-model-v1.json", path)
    job = Job("cbm/Tubes-v0", {"model_file": str(path)})
    before = job.name()
    assert job.name() == before
    path.write_text(path.read_text().replace('"spread": 0.', '"spread": 1.'))
    assert job.name() != before
