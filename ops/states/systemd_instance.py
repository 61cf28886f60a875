"""The mount point that an instance of `roamfs-mount@.service` stands for."""

import os
import re
from pathlib import Path

from roamfs.fuse_frontend import mount_table
from roamfs.ops.states import state_choice


def point_of(path: Path) -> Path:
    """`path` is the home folder and the instance's name.

    A dash is a dash. But `systemd-escape work/lab` gives `work-lab`, so where only `work/lab` has ever joined a volume,
    that is what is meant.
    """
    literal = _unescaped(path.parent, path.name)
    nested = _unescaped(path.parent, path.name.replace("-", "/"))
    if nested != literal and not state_choice.joined_at(literal) and state_choice.joined_at(nested):
        return nested
    return literal


def _unescaped(home: Path, name: str) -> Path:
    plain = re.sub(rb"\\x(?!00)([0-9a-fA-F]{2})", lambda match: bytes([int(match[1], 16)]), os.fsencode(name))
    return mount_table.resolve(home / os.fsdecode(plain).lstrip("/"))
