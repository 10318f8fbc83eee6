"""How many threads a job gets."""

from cbm_envs.runtime.threads import n_cores, n_threads


def test_a_quota_limits_the_threads(monkeypatch):
    monkeypatch.delenv("CBM_THREADS", raising=False)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    n_cores.cache_clear()
    try:
        assert n_threads(1e12) == 3
    finally:
        n_cores.cache_clear()
