"""The memory and cores that a process may use, and who else may limit them."""

import math
import os
import sys

import pytest
from test_package import python

from sqrtfilt._inputs import machine

linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has cgroups")


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Gives the limits that follow from some files, on a machine of 64 cores and 100 GB."""

    def limits(own, mounts, files):
        (tmp_path / "cgroup").write_text(own)
        point = f"{tmp_path}/with\\040space"
        lines = [f"3 2 0:1 {root} {point}/{name} rw shared:9 - {fs}" for root, name, fs in mounts]
        (tmp_path / "mountinfo").write_text("\n".join(["1 0 8:1 / / rw - ext4 /dev/a rw", *lines]))
        for name, text in files.items():
            (path := tmp_path / "with space" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{text}\n")
        return machine.memory_limit(), machine.available_cores()

    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_system_memory", lambda: [10**11])
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    return limits


@linux
def test_nested_limits_of_version_2(cgroups):
    files = {
        "all/slurm/memory.max": 8 * 10**9,
        "all/slurm/job/memory.max": 2 * 10**9,
        "all/slurm/job/step/memory.max": "max",
        "all/slurm/cpu.max": "250000 100000",
        "all/slurm/job/step/cpu.max": "max 100000",
        "all/slurm/other/memory.max": 1,
    }
    mounts = [("/", "all", "cgroup2 cgroup2 rw")]
    assert cgroups("0::/slurm/job/step\n", mounts, files) == (2 * 10**9, 2)


@linux
def test_version_1(cgroups):
    files = {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "memory/job:1/memory.limit_in_bytes": 3 * 10**9,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/task/cpu.cfs_quota_us": 50000,
        "cpu/task/cpu.cfs_period_us": 100000,
    }
    mounts = [("/", "memory", "cgroup x rw,memory"), ("/", "cpu", "cgroup x rw,cpu,cpuacct")]
    own = "4:memory:/job:1\n3:cpuset:/\n2:cpu,cpuacct:/task\n0::/\n"
    assert cgroups(own, mounts, files) == (3 * 10**9, 1)


@linux
@pytest.mark.parametrize(("root", "own"), [("/", "/"), ("/pod/a", "/pod/a"), ("/pod/a", "/")])
def test_a_container_has_its_own_group_mounted(cgroups, root, own):
    files = {"all/memory.max": 10**9, "all/cpu.max": "400000 100000"}
    assert cgroups(f"0::{own}\n", [(root, "all", "cgroup2 none rw")], files) == (10**9, 4)


@linux
def test_no_cgroups(cgroups):
    assert cgroups("", [], {}) == (10**11, 64)


def test_this_machine():
    assert 1e8 < machine.memory_limit() < math.inf
    assert 1 <= machine.available_cores() <= os.cpu_count()


@pytest.mark.parametrize("modules", ["sqrtfilt, threadpoolctl", "threadpoolctl, sqrtfilt"])
def test_threadpoolctl(modules):
    code = f"""
import {modules}
with threadpoolctl.threadpool_limits(1, "blas"):
    print(sqrtfilt.get_num_threads())
with threadpoolctl.threadpool_limits(2):
    print(sqrtfilt.get_num_threads())
print(*[c["num_threads"] for c in threadpoolctl.threadpool_info() if c["user_api"] == "sqrtfilt"])
"""
    assert python(code, SQRTFILT_NUM_THREADS="5").stdout.split() == ["5", "2", "5"]


def test_threadpoolctl_is_not_needed():
    code = "import sys; sys.modules['threadpoolctl'] = None; import sqrtfilt; print('done')"
    assert python(code).stdout.split() == ["done"]
