"""What a program that has not configured structlog sees of the library's log."""

import asyncio

import pytest
import structlog

pytestmark = pytest.mark.looptime(noop_cycles=0)


async def test_warnings_go_to_standard_error_and_structlog_is_left_alone(world, capsys, monkeypatch):
    def fail(_):
        raise OSError("no habits")

    monkeypatch.setattr("roamfs.storage.cache.state_folder.StateFolder.habits", fail)
    async with world:
        configured = structlog.get_config()
        structlog.reset_defaults()
        try:
            ann = await world.laptop("ann")
            await asyncio.sleep(1)
            assert ann.status().phase == "connected"  # which is logged as information
            assert not structlog.is_configured()
        finally:
            structlog.configure(**configured)
    printed = capsys.readouterr()
    assert "starting the record of habits afresh" in printed.err
    assert "event='connected'" not in printed.err
    assert "habits" not in printed.out
    assert "] connected" not in printed.out
