import json

import pytest

from tools.benchmark import __main__ as benchmark
from tools.manual.performance import machines_text


def test_the_out_is_checked_before_any_work(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("sys.argv", ["benchmark", "start", "--out", str(tmp_path)])
    with pytest.raises(SystemExit):
        benchmark.main()
    assert "cannot write to" in capsys.readouterr().err


def test_a_row_measured_elsewhere_leaves_the_others_their_machine(monkeypatch, tmp_path):
    path = tmp_path / "performance.json"
    monkeypatch.setattr(benchmark, "machine", lambda: "a laptop")
    for name in ("start", "step: single", "step: batched"):
        benchmark.store(path, name, {"seconds": 2})
    monkeypatch.setattr(benchmark, "machine", lambda: "a server")
    benchmark.store(path, "start", {"seconds": 1})

    stored = json.loads(path.read_text())
    assert [row["seconds"] for row in stored["rows"].values()] == [2, 2, 1]
    assert machines_text(stored["machines"]) == "Measured on a laptop. For `start`: a server."
