"""The memory that a process may take."""

import sys

import pytest

from qenv.support import limits

GIB = 2**30
V1, V2 = "memory.limit_in_bytes", "memory.max"
V1_UNLIMITED = 2**63 - 4096
CGROUPS = {
    "v2, on the job": ("0::/slurm/job_7/step_0/task_0", {f"slurm/job_7/{V2}": 3, f"slurm/job_7/step_0/{V2}": None}),
    "v2, on the task": ("0::/slurm/job_7/task_0", {f"slurm/job_7/{V2}": 5, f"slurm/job_7/task_0/{V2}": 3}),
    "v2, a tighter ancestor": ("0::/slurm/job_7", {f"slurm/{V2}": 3, f"slurm/job_7/{V2}": 5, f"slurm/job_8/{V2}": 1}),
    "v2, a container": ("0::/", {V2: 3}),
    "v1": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/uid_1/job_7/step_0\n0::/",
        {f"memory/slurm/uid_1/job_7/{V1}": 3, f"memory/{V1}": V1_UNLIMITED / GIB, f"memory/other/{V1}": 1},
    ),
    "v1, a container that is told the host's path": ("4:memory:/docker/abc", {f"memory/{V1}": 3}),
    "no membership": (None, {V2: 3}),
}


@pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
@pytest.mark.parametrize("case", CGROUPS)
def test_the_tightest_cgroup_around_the_process_limits_its_memory(case, tmp_path, monkeypatch):
    membership, gibibytes = CGROUPS[case]
    if membership:
        (tmp_path / "cgroup").write_text(membership + "\n")
    for name, size in gibibytes.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("max\n" if size is None else f"{int(size * GIB)}\n")
    assert limits._cgroup_limit(tmp_path / "cgroup", tmp_path) == 3 * GIB
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.free_memory() < 3 * GIB
