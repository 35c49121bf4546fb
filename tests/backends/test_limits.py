"""Control groups, on mock trees."""

import pytest

from csi_gpu.backends import limits

GB = 10**9
V1 = "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n0::/\n"
TREES = {
    "no limit": ("0::/\n", {"memory.max": "max", "cpu.max": "max 100000"}, 8.192, 64),
    "container": (
        "0::/\n",
        {"memory.max": 4 * GB, "memory.current": GB, "cpu.max": "250000 100000"},
        3,
        3,
    ),
    "Slurm, version 2": (
        "0::/slurm/job_7/step_0\n",
        {
            "slurm/job_7/step_0/memory.max": "max",
            "slurm/job_7/memory.max": 4 * GB,
            "slurm/job_7/memory.current": 3 * GB,
            "slurm/job_7/memory.stat": f"anon 5\ninactive_file {GB}\nactive_file {GB // 2}\n",
            "slurm/cpu.max": "200000 100000",
        },
        2.5,
        2,
    ),
    "Slurm, version 1": (
        V1,
        {
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 2 * GB,
            "memory/slurm/job_7/memory.usage_in_bytes": GB,
            "memory/slurm/job_7/memory.stat": f"total_inactive_file {GB // 2}\ntotal_active_file 0",
            "cpu/slurm/job_7/cpu.cfs_quota_us": 50000,
            "cpu/slurm/job_7/cpu.cfs_period_us": 100000,
        },
        1.5,
        1,
    ),
    "a container that sees only its own group": (
        V1,
        {
            "memory/memory.limit_in_bytes": GB,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 9,
        },
        1,
        64,
    ),
    "throttled before it is killed": (
        "0::/\n",
        {"memory.max": 4 * GB, "memory.high": 3 * GB, "memory.current": GB},
        2,
        64,
    ),
    "beyond the limit": ("0::/\n", {"memory.max": GB, "memory.current": 2 * GB}, 0, 64),
}


@pytest.mark.parametrize(("own", "files", "gigabytes", "cores"), TREES.values(), ids=TREES)
def test_what_is_left_to_the_process(tmp_path, monkeypatch, own, files, gigabytes, cores):
    system = {"self/cgroup": own, "meminfo": "MemTotal: 9000000 kB\nMemAvailable: 8000000 kB\n"}
    for name, content in (files | system).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n".replace("\n\n", "\n"))
    for name in ("_PROC", "_CGROUP"):
        monkeypatch.setattr(limits, name, tmp_path)
    for name in ("_memory_limits", "_quotas"):
        monkeypatch.setattr(limits, name, getattr(limits, name).__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("os.sysconf", lambda _: 10**6, raising=False)
    assert (limits.free_memory(), limits.cores()) == (round(gigabytes * GB), cores)
