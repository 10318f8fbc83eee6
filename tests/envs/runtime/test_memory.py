"""The memory that a job may use."""

import subprocess
import sys

import pytest

from cbm_envs.runtime.memory import available_memory

V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            f"{V2}/job/step/memory.max": "max",
            f"{V2}/job/memory.max": "2000",
            f"{V2}/job/memory.current": "900",
            f"{V2}/job/memory.stat": "anon 500\ninactive_file 300\nactive_file 100",
        },
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/job\n0::/",
            f"{V1}/memory.limit_in_bytes": "9223372036854771712",
            f"{V1}/other/memory.limit_in_bytes": "7",
            f"{V1}/job/memory.limit_in_bytes": "2000",
            f"{V1}/job/memory.usage_in_bytes": "500",
        },
        {
            "proc/self/cgroup": "0::/job",
            f"{V2}/job/memory.max": "max",
            f"{V2}/job/memory.high": "2000",
            f"{V2}/job/memory.current": "500",
        },
        # In a container, the group that is named is mounted as the top one.
        {"proc/self/cgroup": "4:memory:/docker/abc", f"{V1}/memory.limit_in_bytes": "1500"},
    ],
)
def test_control_groups_count_less_what_is_in_use(files, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_memory(tmp_path) == 1500


def test_a_job_with_two_gigabytes_of_addresses_is_refused_at_once():
    code = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
    code += "import mmap; in_use = mmap.mmap(-1, 2**28)\n"
    code += "import cbm_baselines, gymnasium\n"
    code += "cbm_baselines.solve(gymnasium.make('cbm/MixedFleet10-v0'))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TooLargeError" in done.stderr
    assert float(done.stderr.split("memory, and ")[-1].split()[0]) < 2


def test_a_limit_that_a_worker_passes_on(monkeypatch):
    monkeypatch.setenv("CBM_MEMORY_LIMIT", "1000")
    assert available_memory() == 0
