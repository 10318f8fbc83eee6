import sys

import pytest


@pytest.fixture
def in_process(monkeypatch, tmp_path):
    """Do the workers' part in this process, which saves seconds for each command."""

    def run_here(work, jobs, workers, **_):
        return ((job, work(job)) for job in jobs)

    # In this order: a module that is first imported after the patch would keep it for good.
    for module in ("commands.scale", "studies.processes"):
        monkeypatch.setattr(f"cbm_experiments.{module}.run_in_processes", run_here)
    monkeypatch.setattr("cbm_experiments.studies.agent_files.call_in_worker", lambda call: call())
    yield
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)
