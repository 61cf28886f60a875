"""What must survive a run, from what its users did and saw. It knows nothing of how roamfs works.

Every version has a size of its own, so `stat` tells a user which one it is about to replace or remove. A few small
ones are written by everybody, to make identical conflicts.
"""

import random
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

COMMON_SIZES = (1, 2)
_NO_ZEROS = bytes([1, *range(1, 256)])


class Violation(Exception):
    """A promise was broken."""


@dataclass(eq=False)
class Version:
    data: bytes
    written: Sequence[tuple[int, int]]  # the ranges that did not come from an earlier version
    base: "Version | None" = None  # the version that it is a patch of
    is_promised: bool = False
    is_confirmed: bool = False  # by `sync`; nothing that happens to a laptop takes that back
    heirs: list["Version | None"] = field(default_factory=list)  # what knowingly replaced it; None for a remove


class Oracle:
    def __init__(self, rng: random.Random) -> None:
        self.may_have_holes = False  # once a version's base may have been collected or damaged
        self.may_fail = False  # once a disk has been made to fail or rot
        self._rng = rng
        self._versions = {size: Version(self._noise(size), [(0, size)]) for size in (0, *COMMON_SIZES)}

    def of_size(self, size: int) -> Version:
        if size not in self._versions:
            raise Violation(f"a file has {size} bytes, and nobody wrote one like that")
        return self._versions[size]

    def new_version(self, least_size: int, base: bytes = b"", patches: Iterable[tuple[int, int]] = ()) -> Version:
        size = max(least_size, len(base) + 1)
        while size in self._versions:
            size += 1
        data = bytearray(base.ljust(size, b"\0"))
        written = [*patches, (len(base), size)]
        for start, end in written:
            data[start:end] = self._noise(end - start)
        self._versions[size] = Version(bytes(data), written)
        return self._versions[size]

    def check_read(self, data: bytes) -> None:
        version = self.of_size(len(data))
        if data != version.data and not (self.may_have_holes and _is_part_of(data, version)):
            raise Violation(f"a file of {len(data)} bytes is not the version that was written")

    def check_survivors(self, contents: Iterable[bytes], reported_sizes: Iterable[int]) -> None:
        """`reported_sizes` are of files that cannot be read, and that the server names as damaged."""
        present = set(map(self.of_size, reported_sizes))
        for data in contents:
            self.check_read(data)
            version = self.of_size(len(data))
            if all(data[start:end] == version.data[start:end] for start, end in version.written):
                present.add(version)
        for size, version in self._versions.items():
            if size and (version.is_promised or version.is_confirmed) and not _is_accounted_for(version, present):
                kind = "confirmed version" if version.is_confirmed else "version"
                raise Violation(f"the {kind} of {size} bytes is lost, and nobody knowingly replaced it")

    def _noise(self, size: int) -> bytes:
        return self._rng.randbytes(size).translate(_NO_ZEROS)


def _is_accounted_for(version: Version, present: set[Version]) -> bool:
    """It is there, or was removed, or something that replaced it is accounted for."""
    line = [version]
    for member in line:
        if member in present or None in member.heirs or not member.data:
            return True
        line += [heir for heir in member.heirs if heir and heir not in line]
    return False


def _is_part_of(data: bytes, version: Version) -> bool:
    return all(found in (0, wanted) for found, wanted in zip(data, version.data, strict=True))
