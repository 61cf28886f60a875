"""A sandbox reports why it failed, and ends a function that takes too long."""

import functools
import time

import pytest

from roamfs.experiments.compare.testbed import read_and_check
from roamfs.experiments.real import sandbox
from roamfs.storage.errors import RoamfsError, TimedOut


async def test_bytes_that_come_back_changed_fail_the_run(tmp_path):
    (tmp_path / "note").write_bytes(b"changed")
    with pytest.raises(RoamfsError, match="what was read from note is not what was written"):
        await sandbox.call(tmp_path, functools.partial(read_and_check, tmp_path / "note", b"written"), 60)


async def test_a_function_that_does_not_return_is_ended(tmp_path):
    with pytest.raises(TimedOut, match="did not finish"):
        await sandbox.call(tmp_path, functools.partial(time.sleep, 3600), 0.1)
