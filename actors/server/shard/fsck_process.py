"""Runs `fsck` for a shard, in a process of its own: its long read would stop the shard's map from growing."""

import asyncio
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import msgspec

from roamfs.storage.errors import RoamfsError, describe
from roamfs.storage.io.disk import Disk
from roamfs.storage.maintenance import fsck
from roamfs.storage.volume.volume import Volume


def check(folder: Path) -> fsck.Report:
    with contextlib.closing(Volume(Disk(), folder, readonly=True)) as volume:
        return fsck.check(volume)


async def check_apart(folder: Path) -> fsck.Report:
    command = [sys.executable, "-m", __name__, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as process:  # noqa: ASYNC220
        try:
            assert process.stdout
            output = await asyncio.to_thread(process.stdout.read)
        finally:
            process.kill()
    try:
        answer: fsck.Report | bytes = msgspec.msgpack.decode(output, type=fsck.Report | bytes)
    except msgspec.DecodeError:
        raise RoamfsError(f"the check of {folder} crashed; run `roamfs fsck` on its machine") from None
    if isinstance(answer, bytes):
        raise RoamfsError(os.fsdecode(answer))
    return answer


if __name__ == "__main__":
    try:
        sys.stdout.buffer.write(msgspec.msgpack.encode(check(Path(sys.argv[1]))))
    except OSError as error:
        sys.stdout.buffer.write(msgspec.msgpack.encode(os.fsencode(describe(error))))
