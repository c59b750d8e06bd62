"""The memory and the cores that this process may use, by the tightest limit that applies.

The limits are the machine's, those of ulimit, of control groups (as in containers and systemd)
and of a Slurm job. Every fit asks, so files are read once, and only cheap sources each time.
"""

import functools
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

if sys.platform != "win32":
    import resource

_PROCESS = Path("/proc/self")
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say
_SLURM_MEMORY_UNIT = 2**20
_MAPPED_PAGES, _DATA_PAGES = 0, 5  # fields of /proc/self/statm


def memory_limit() -> int:
    """In bytes. Under ulimit it is what is left, since libraries alone map much of that."""
    return int(min(_machine_memory(), _cgroup_memory(), _slurm_memory(), _left_under_ulimit()))


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return math.ceil(min(cores, _cgroup_cores(), _slurm_cores()))


def _limit(text: str | None) -> float:
    """A positive number. Anything else, such as "max", -1 or nothing, is no limit."""
    return int(text) if text and text.isdecimal() and int(text) > 0 else math.inf


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""


@functools.cache
def _machine_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return _ASSUMED_MEMORY


def _left_under_ulimit() -> float:
    left = math.inf
    if sys.platform == "win32":
        return left
    for kind, field in (resource.RLIMIT_AS, _MAPPED_PAGES), (resource.RLIMIT_DATA, _DATA_PAGES):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            pages = _read(_PROCESS / "statm").split()
            used = int(pages[field]) * resource.getpagesize() if pages else 0
            left = min(left, max(limit - used, 0))
    return left


def _slurm_cores() -> float:
    return _limit(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE"))


def _slurm_memory() -> float:
    by_node = _limit(os.environ.get("SLURM_MEM_PER_NODE"))
    by_core = _limit(os.environ.get("SLURM_MEM_PER_CPU")) * _slurm_cores()
    return _SLURM_MEMORY_UNIT * min(by_node, by_core)


@functools.cache
def _cgroup_memory() -> float:
    names = "memory.max", "memory.high", "memory.limit_in_bytes"  # the last is version 1's
    files = [folder / name for folder in _cgroup_folders("memory") for name in names]
    return min((_limit(_read(file)) for file in files), default=math.inf)


@functools.cache
def _cgroup_cores() -> float:
    """The CPU time that a quota allows in each unit of time."""
    cores = math.inf
    for folder in _cgroup_folders("cpu"):
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        if not quota:  # version 1
            quota = _read(folder / "cpu.cfs_quota_us")
            period = _read(folder / "cpu.cfs_period_us")
        if _limit(period) < math.inf:
            cores = min(cores, _limit(quota) / _limit(period))
    return cores


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, whose limits all hold."""
    for line in _read(_PROCESS / "cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        for root, mount_point in _cgroup_mounts(controller if controllers else None):
            # A container may have only its own group mounted, under whatever name it sees.
            path = PurePosixPath(group)
            inside = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (mount_point / each for each in (inside, *inside.parents))


def _cgroup_mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """Each mount's top group and its folder: of a version 1 controller, or else of version 2."""
    wanted = rf"cgroup \S+ (\S*,)?{controller}(,|$)" if controller else "cgroup2 "
    for line in _read(_PROCESS / "mountinfo").splitlines():
        mount, _, file_system = line.partition(" - ")
        if re.match(wanted, file_system):
            root, mount_point = map(_unescaped, mount.split(" ")[3:5])
            yield root, Path(mount_point)


def _unescaped(path: str) -> str:
    """The kernel writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)
