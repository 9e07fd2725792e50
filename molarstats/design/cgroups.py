"""The memory that Linux control groups allow this process: a container's, or a batch job's."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_USUAL_MOUNTS = (("cgroup2", "/", "/sys/fs/cgroup"), ("cgroup", "/", "/sys/fs/cgroup/memory"))


def cgroup_limit(system: str = "/") -> float:
    """The lowest limit, in bytes, of the process's group and those above it, in either version."""
    groups, limit = _own_groups(system), math.inf
    for version, mounted, folder in dict.fromkeys([*_mounts(system), *_USUAL_MOUNTS]):
        # A container sees only part of the tree, and may not find its own group's name in it.
        own = groups.get(version, PurePosixPath("/"))
        is_visible = own.is_relative_to(mounted) and ".." not in own.parts
        below = own.relative_to(mounted) if is_visible else PurePosixPath()
        for group in (below, *below.parents):
            with contextlib.suppress(ValueError):  # "max", or no such file
                text = _read(system, f"{folder}/{group}/{_LIMIT_FILES[version]}")
                limit = min(limit, int(text) if int(text) > 0 else math.inf)
    return limit


def _own_groups(system: str) -> dict[str, PurePosixPath]:
    groups = {}
    for line in _read(system, "/proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    return groups


def _mounts(system: str) -> Iterator[tuple[str, str, str]]:
    """Each tree that accounts for memory: its version, the group at its top, and its folder."""
    for line in _read(system, "/proc/self/mountinfo").splitlines():
        place, _, details = line.partition(" - ")
        version, options = details.split(" ")[0], details.split(" ")[-1].split(",")
        if version == "cgroup2" or (version == "cgroup" and "memory" in options):
            mounted, folder = place.split(" ")[3:5]
            yield version, mounted, folder


def _read(system: str, path: str) -> str:
    try:
        return Path(system, path.lstrip("/")).read_text(errors="replace")
    except OSError:
        return ""
