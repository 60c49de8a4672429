import os

import pytest

from mlquad.support import workers
from mlquad.support.cpu_quota import cpu_quota

V2 = "30 23 0:26 {root} {top}/all rw,nosuid shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "33 32 0:30 {root} {top}/set rw - cgroup cgroup rw,cpuset\n"
    "34 32 0:31 {root} {top}/cpu rw - cgroup cgroup rw,cpu,cpuacct"
)


def v2(group, quota):
    return {f"all/{group}/cpu.max": f"{quota} 100000\n"}


def v1(group, quota):
    return {f"cpu/{group}/cpu.cfs_quota_us": f"{quota}\n", f"cpu/{group}/cpu.cfs_period_us": "50000\n"}


CASES = {
    "v2 container": ("0::/", V2, "/", v2("", 200000), 2),
    "rounded up": ("0::/", V2, "/", v2("", 250000), 3),
    "less than a core": ("0::/", V2, "/", v2("", 1000), 1),
    "v2 unlimited": ("0::/a", V2, "/", v2("a", "max"), None),
    "v2 tighter ancestor": (
        "0::/a/b/c",
        V2,
        "/",
        v2("a", 300000) | v2("a/b", "max") | v2("a/b/c", 800000),
        3,
    ),
    "v2 tighter leaf": ("0::/a/b", V2, "/", v2("a", 800000) | v2("a/b", 200000) | v2("a/other", 1), 2),
    "v1 nested": ("3:cpuset:/\n2:cpu,cpuacct:/a/b", V1, "/", v1("a", 200000) | v1("a/b", -1), 4),
    "v1 unlimited": ("2:cpu,cpuacct:/", V1, "/", v1("", -1), None),
    "v1 container": ("2:cpu,cpuacct:/docker/x/job", V1, "/docker/x", v1("", 400000) | v1("job", 100000), 2),
    "hybrid": ("2:cpu,cpuacct:/a:b\n0::/", f"{V2}\n{V1}", "/", v1("a:b", 150000), 3),
    "another group's mount": ("2:cpu,cpuacct:/mine", V1, "/theirs", v1("", 50000), None),
    "outside the namespace": ("0::/../a", V2, "/", v2("", 100000), None),
    "damaged quota": ("0::/a", V2, "/", v2("", 200000) | {"all/a/cpu.max": "1 0"}, 2),
    "damaged list": ("nonsense", V2, "/", v2("", 200000), None),
}


@pytest.mark.parametrize("name", CASES)
def test_quota(name, tmp_path):
    groups, mounts, root, limits, expected = CASES[name]
    top = tmp_path / "control groups"
    for file, text in limits.items():
        (top / file).parent.mkdir(parents=True, exist_ok=True)
        (top / file).write_text(text)
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(mounts.format(root=root, top=str(top).replace(" ", r"\040")) + "\n")
    assert cpu_quota(tmp_path) == expected


def test_a_system_without_control_groups(tmp_path):
    assert cpu_quota(tmp_path) is None


@pytest.mark.parametrize(
    ("quota", "setting", "threads"), [(None, "", 8), (3, "", 3), (20, "", 8), (3, "6", 6)]
)
def test_thread_count(quota, setting, threads, monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setenv("MLQUAD_NUM_THREADS", setting)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(workers, "cpu_quota", lambda: quota)
    assert workers.thread_count() == threads
