"""Limits on memory and cores, from imitations of the system's files and from real ulimits."""

import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import scipy.sparse as sp

from msll_large import _limits
from msll_large._limits import available_cores, memory_limit
from msll_large._memory import usable_memory
from msll_large.expm import expmv

GB = 2**30
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="imitates Linux")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """64 cores and 256 GB, with the control groups that the returned function describes."""

    def forget():
        _limits._cgroup_memory.cache_clear()
        _limits._cgroup_cores.cache_clear()

    def describe(groups, mounts, files):
        top = str(tmp_path / "control groups").replace(" ", r"\040")
        lines = [
            f"30 2 0:9 {root} {top}/{name} rw shared:1 - {kind}" for root, name, kind in mounts
        ]
        (tmp_path / "mountinfo").write_text("\n".join(["1 0 8:1 / / rw - ext4 /dev/a rw", *lines]))
        (tmp_path / "cgroup").write_text(groups)
        for name, value in files.items():
            path = tmp_path / "control groups" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{value}\n")

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(_limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(_limits, "_machine_memory", lambda: 256 * GB)
    monkeypatch.setattr(_limits.resource, "getrlimit", lambda kind: (-1, -1))
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64))
    forget()
    yield describe
    forget()


def test_without_limits_the_machine_counts(machine):
    assert (usable_memory(), available_cores()) == (128 * GB, 64)


def test_the_tightest_of_nested_groups_of_version_2_counts(machine):
    files = {
        "v2/job/memory.max": 4 * GB,
        "v2/job/step/memory.max": 8 * GB,
        "v2/job/step/task/memory.max": "max",
        "v2/other/memory.max": GB,
        "v2/job/cpu.max": "max 100000",
        "v2/job/step/cpu.max": "250000 100000",
    }
    machine("0::/job/step/task\n", [("/", "v2", "cgroup2 cgroup2 rw")], files)
    assert (memory_limit(), available_cores()) == (4 * GB, 3)


@pytest.mark.parametrize(("root", "inside"), [("/", "docker/1/"), ("/docker/1", ""), ("/a", "")])
def test_version_1_is_read_wherever_it_is_mounted(machine, root, inside):
    mounts = [
        (root, "set", "cgroup cgroup rw,cpuset"),
        (root, "cpu", "cgroup cgroup rw,cpu,cpuacct"),
        (root, "memory", "cgroup cgroup rw,memory"),
    ]
    files = {
        "memory/memory.limit_in_bytes": 2**63 - 4096,
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
    }
    files[f"memory/{inside}memory.limit_in_bytes"] = 2 * GB
    files[f"cpu/{inside}cpu.cfs_quota_us"] = 25000
    files[f"cpu/{inside}cpu.cfs_period_us"] = 50000
    machine("4:memory:/docker/1\n3:cpuset:/\n2:cpu,cpuacct:/docker/1\n0::/\n", mounts, files)
    assert (memory_limit(), available_cores()) == (2 * GB, 1)


@pytest.mark.parametrize(
    ("variables", "memory", "cores"),
    [
        ({"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "2048"}, 8, 4),
        ({"CPUS_ON_NODE": "16", "MEM_PER_NODE": "3072"}, 3, 16),
        ({"CPUS_PER_TASK": "128", "MEM_PER_NODE": "0"}, 256, 64),
        ({"CPUS_PER_TASK": "many", "MEM_PER_CPU": ""}, 256, 64),
    ],
)
def test_a_slurm_job_keeps_to_its_allocation(machine, monkeypatch, variables, memory, cores):
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (memory_limit(), available_cores()) == (memory * GB, cores)


def test_a_smaller_krylov_basis_gives_the_same_exponential(monkeypatch):
    size = 400
    rotation = sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(size, size))
    frequencies, modes = np.linalg.eigh(1j * rotation.toarray())
    v = np.random.default_rng(0).standard_normal(size)
    expected = modes @ (np.exp(-30j * frequencies) * (modes.conj().T @ v))
    monkeypatch.setattr("msll_large.expm._workspace.usable_memory", lambda: 0)
    np.testing.assert_allclose(expmv(rotation, v, 30.0), expected.real, atol=1e-9)


def test_small_work_runs_and_large_work_is_refused_under_ulimit(tmp_path):
    (tmp_path / "decay.csv").write_text("t,x0\n0,1\n1,0.62\n2,0.36\n3,0.23\n")
    script = """
        import resource, sys
        import numpy as np, pytest, scipy.sparse as sp
        import msll_large as ms

        def fit():
            data = ms.Experiment.from_file(sys.argv[1])
            return ms.fit(ms.Model(lambda t, x, p: -p[0] * x, 1, 1), data, [1.0])

        def decay(v):
            return ms.expm.expmv(-sp.eye_array(len(v), format="csr"), v)

        unlimited = fit()
        decay(np.ones(500))
        for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            used = int(open("/proc/self/statm").read().split()[field]) * resource.getpagesize()
            before = resource.getrlimit(kind)
            resource.setrlimit(kind, (used + 150 * 2**20, before[1]))
            limited = fit()
            assert limited.stats["derivatives"] == "compiled" and limited.p == unlimited.p
            assert np.allclose(decay(np.ones(400_000)), np.exp(-1))  # 65 vectors take 200 MB
            with pytest.raises(ValueError, match="MB can be spared"):
                ms.expm.expm(sp.eye_array(2000))
            resource.setrlimit(kind, before)
    """
    command = [sys.executable, "-c", textwrap.dedent(script), tmp_path / "decay.csv"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
