"""The messages on a mount's control socket stay as released, and keep in step with the Python API."""

import json
import subprocess
import sys
from typing import get_args

import msgspec
import pytest

from rig.real import released
from rig.real.lab import needs
from roamfs.actors import client
from roamfs.actors.client.api.status import Transfer
from roamfs.actors.client.bridge.bridge import BridgeStatus
from roamfs.actors.client.read.prefetch_stats import PrefetchSummary, SourceSummary
from roamfs.ops.control.mount_server import decode
from roamfs.ops.messages import replies, requests
from roamfs.storage.errors import Invalid

ODD = "caf\udce9"  # a name that is not UTF-8
ADDING = {"size_bytes": None, "profile": "flash", "max_delay_s": 30.0, "encrypt": False}
SENT = [
    *({"command": command} for command in ("ping", "status", "last_status", "devices", "record", "groups")),
    *({"command": command, "path": ODD} for command in ("path_status", "evict", "history")),
    *({"command": command} for command in ("ignore_common", "ignored")),
    {"command": "ignore", "path": ODD, "remove_from_server": False},
    {"command": "unignore", "path": ODD},
    {"command": "sync", "timeout_s": None},
    {"command": "drain", "timeout_s": 1.5},
    {"command": "conflicts", "clear": False},
    {"command": "log", "path": ODD, "since_ns": None, "limit": 10},
    {"command": "watch", "path": ODD},
    {"command": "watch_next"},
    {"command": "pins", "device": None},
    {"command": "lock", "path": ODD, "timeout_s": None},
    {"command": "lock_lost", "number": 1},
    {"command": "unlock", "number": 1},
    {"command": "read_chunks", "chunks": ["00"]},
    {"command": "prefetch", "paths": [ODD], "wait": True},
    {"command": "restore_at", "paths": [ODD], "time_ns": 1, "to": None, "dry_run": False},
    {"command": "group_add", "group": "g", "paths": [ODD]},
    {"command": "group_remove", "group": "g", "paths": [ODD]},
    {"command": "group_members", "group": "g"},
    {"command": "share", "path": ODD, "shared": None},
    {"command": "resolve", "path": ODD, "keep": "mine"},
    {"command": "pin", "path": ODD, "wait": False, "device": None},
    {"command": "unpin", "path": ODD, "device": "/stick"},
    {"command": "restore", "path": ODD, "version": None, "to": ODD},
    {"command": "device", "action": "add", "folder": ODD, "more": ADDING},
    {"command": "device", "action": "attach", "folder": ODD, "more": {}},
    {"command": "device", "action": "detach", "folder": ODD, "more": {"quick": True}},
    {"command": "device", "action": "flush", "folder": None, "more": {}},
]


def test_every_request_is_read_and_written_as_commands_have_always_sent_it():
    decoded = [decode(fields) for fields in SENT]
    assert json.loads(json.dumps(msgspec.to_builtins(decoded))) == SENT
    every = requests.MountRequest | requests.PathRequest | requests.DeviceRequest
    assert set(map(type, decoded)) == set(get_args(every))


@pytest.mark.parametrize(
    "fields",
    [
        [],
        {},
        {"command": ODD},
        {"command": "bridge_status"},
        {"command": "sync", "timeout_s": "soon"},
        {"command": "resolve", "path": "f", "keep": "neither"},
        {"command": "device", "action": "attach", "folder": None, "more": {}},
    ],
)
def test_any_other_request_is_refused(fields):
    with pytest.raises(Invalid, match="does not know this command"):
        decode(fields)


@pytest.mark.parametrize(
    ("result", "reply"),
    [
        (client.Status, replies.MountStatus),
        (Transfer, replies.Transfer),
        (PrefetchSummary, replies.PrefetchStats),
        (SourceSummary, replies.PrefetchSource),
        (client.DeviceStatus, replies.Device),
        (client.PathStatus, replies.PathInfo),
        (client.PinStatus, replies.Pinned),
        (client.Change, replies.ListedChange),
        (client.Evicted, replies.Evicted),
        (client.Version, replies.ListedVersion),
        (client.Restored, replies.Restored),
        (client.Detached, replies.Detached),
        (BridgeStatus, replies.BridgeStats),
    ],
)
def test_a_reply_has_every_field_of_the_result_that_it_carries(result, reply):
    assert set(reply.__struct_fields__) == set(result.__struct_fields__)


@pytest.mark.looptime
async def test_a_status_without_the_newer_fields_is_read_and_each_warning_is_given_once(world):
    async with world:
        fields = msgspec.to_builtins((await world.laptop("ann")).status())
    del fields["notices"]
    earlier = msgspec.convert(fields, replies.FinalStatus)
    assert (earlier.warnings, earlier.failure) == ([], None)
    assert msgspec.structs.replace(earlier, problem="a", notices=["a", "b"]).warnings == ["a", "b"]


def test_commands_start_without_the_client():
    script = "import sys, roamfs.ops.cli; print(*{'asyncio', 'roamfs.actors.client'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "\n"


@needs("lmdb")
def test_the_released_command_prints_the_same_json_from_todays_mount(lab):
    lab.serve()
    ann = lab.mount("ann")
    file = ann.point / ODD
    file.write_text("hello")
    released.run(lab, "sync", ann.point)
    lab.run("pin", file)
    for words in (("pins", ann.point), ("history", file)):
        assert released.run(lab, *words, "--json") == lab.run(*words, "--json").stdout != "[]\n"
    assert json.loads(released.run(lab, "status", file, "--json"))["path"] == ODD
    released.run(lab, "unmount", ann.point)
    assert ann.process.wait(60) == 0
