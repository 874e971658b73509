"""How much memory this process may really use."""

from collections.abc import Iterator
from pathlib import Path

import psutil


def available_memory() -> int:
    """Bytes free on this node, or within the tightest cgroup limit (Docker, SLURM)."""
    return min([psutil.virtual_memory().available, *cgroup_headroom()])


def cgroup_headroom(root: Path = Path("/")) -> Iterator[int]:
    """Limit less usage, for each cgroup that holds this process, in versions 1 and 2."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, name = line.split(":", 2)
        if not controllers:
            mount, files = "", ("memory.max", "memory.current", "inactive_file")
        elif "memory" in controllers.split(","):
            mount = "memory"
            files = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")
        else:
            continue
        group = Path(name.lstrip("/"))
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            try:
                limit, used = (int((folder / file).read_text()) for file in files[:2])
                stat = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # not mounted here, or "max"
                continue
            # Cached files count as used, but give way.
            yield max(0, limit - used + int(stat.get(files[2], 0)))
