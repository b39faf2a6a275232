"""Refuse a job that the machine's memory cannot hold."""

import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

_OVERRIDE = "IFEPANEL_MEMORY_GB"
_FALLBACK = 16 * 2**30
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# A job this small is not worth reading the limits for.
_TRIFLE = 2**12


def check_memory(n_floats: float, job: str, advice: str) -> None:
    """Refuse at once a job that needs more than half of the machine's memory."""
    needed = 8 * n_floats
    if needed > _TRIFLE and needed > (limit := available_memory() / 2):
        raise MemoryError(
            f"{job} needs about {needed / 2**30:,.1f} GB, and the limit on this "
            f"machine is {limit / 2**30:,.1f} GB. {advice} The limit is half of the "
            f"memory, which the environment variable {_OVERRIDE} overrides."
        )


def available_memory() -> float:
    """In bytes: the least of what is installed and what any control group allows."""
    if (given := os.environ.get(_OVERRIDE)) is not None:
        try:
            if float(given) > 0:
                return float(given) * 2**30
        except ValueError:
            pass
        raise ValueError(f"{_OVERRIDE} must be a positive number; got {given!r}.")
    return min([_installed(), *_group_limits()])


def _installed() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        pass
    windows = getattr(ctypes, "windll", None)
    # MEMORYSTATUSEX: its own length in bytes, then the physical memory.
    status = (ctypes.c_uint64 * 8)(64)
    if windows is not None and windows.kernel32.GlobalMemoryStatusEx(status):
        return int(status[1])
    return _FALLBACK


def _group_limits() -> Iterator[int]:
    """The limits of this process's control group and its parents, in both versions."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        root = _GROUPS / "memory" if controllers else _GROUPS
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            try:
                yield int((root / folder / name).read_text())
            except (OSError, ValueError):
                continue
