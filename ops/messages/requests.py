"""What a command can ask of a running mount or bridge. Each goes over the control socket as one line of JSON.

Commands and mounts of different releases talk to each other, so tags and fields keep their spelling, and a new field
needs a default. Paths start at the mount's root.

To add a request, declare it here, put it in the union below it, and answer it in `control/mount_server.py`.
"""

from typing import Any, ClassVar, Generic, Literal, NewType, TypeVar, get_args

import msgspec
from msgspec import Struct

from roamfs.ops.messages import replies

Reply = TypeVar("Reply")
Encoded = NewType("Encoded", object)  # a reply, as JSON can hold it
Keep = Literal["mine", "theirs", "both", "merge"]


class Request(Struct, Generic[Reply], frozen=True, tag_field="command"):
    """Subclass with the type of the reply."""

    is_long: ClassVar[bool] = False  # it takes as long as there is work, each step of which the mount bounds

    def answer(self, reply: Reply) -> Encoded:
        """Every reply is made here, so that mypy checks it against the request."""
        return Encoded(msgspec.to_builtins(reply))


def reply_type(message: Any) -> Any:
    """The `Reply` that a request's class was declared with, or a server command's."""
    return get_args(type(message).__orig_bases__[-1])[0]


# About the mount as a whole


class Ping(Request[None], frozen=True, tag="ping"):
    pass


class GetStatus(Request[replies.MountStatus], frozen=True, tag="status"):
    pass


class AwaitEnd(Request[replies.FinalStatus], frozen=True, tag="last_status"):
    """Answered once it has been unmounted."""


class Sync(Request[replies.Unsent], frozen=True, tag="sync"):
    is_long = True
    timeout_s: float | None


class Drain(Request[None], frozen=True, tag="drain"):
    """Send for as long as data moves."""

    is_long = True
    timeout_s: float | None


class ListConflicts(Request[list[replies.ListedConflict]], frozen=True, tag="conflicts"):
    is_long = True
    clear: bool


class ListPins(Request[list[replies.Pinned]], frozen=True, tag="pins"):
    device: str | None


class ListDevices(Request[list[replies.Device]], frozen=True, tag="devices"):
    pass


class Lock(Request[int], frozen=True, tag="lock"):
    """Answered with the lock's number. It is released when the caller hangs up, if not before."""

    is_long = True
    path: str
    timeout_s: float | None


class AwaitLockLoss(Request[None], frozen=True, tag="lock_lost"):
    is_long = True
    number: int


class Unlock(Request[replies.Unsent | None], frozen=True, tag="unlock"):
    """A mount of the first release answers with None."""

    is_long = True
    number: int


class ReadChunks(Request[dict[str, str]], frozen=True, tag="read_chunks"):
    """By id, in hex. Answered with the data in base64, leaving out the chunks that nobody has."""

    chunks: list[str]


class Record(Request[replies.Recorded], frozen=True, tag="record"):
    """Answered with the steps since the caller last asked. Recording runs from its first call until it hangs up."""


class ListChanges(Request[list[replies.ListedChange]], frozen=True, tag="log"):
    is_long = True
    path: str
    since_ns: int | None
    limit: int


class StartWatch(Request[None], frozen=True, tag="watch"):
    """The watch lasts until the caller hangs up."""

    is_long = True
    path: str


class AwaitChanges(Request[list[replies.ListedChange]], frozen=True, tag="watch_next"):
    """Answered once the caller's watch has found some."""

    is_long = True


class Prefetch(Request[None], frozen=True, tag="prefetch"):
    is_long = True
    paths: list[str]
    wait: bool


class AddToGroup(Request[int], frozen=True, tag="group_add"):
    """Answered with how many files that was."""

    is_long = True
    group: str
    paths: list[str]


class RemoveFromGroup(Request[int], frozen=True, tag="group_remove"):
    is_long = True
    group: str
    paths: list[str]


class ListGroups(Request[dict[str, int]], frozen=True, tag="groups"):
    """Answered with the number of files in each."""

    is_long = True


class ListGroup(Request[list[str]], frozen=True, tag="group_members"):
    is_long = True
    group: str


class RestoreAt(Request[replies.Restored], frozen=True, tag="restore_at"):
    is_long = True
    paths: list[str]
    time_ns: int
    to: str | None
    dry_run: bool


class IgnoreCommon(Request[None], frozen=True, tag="ignore_common"):
    is_long = True


class ListIgnored(Request[replies.Ignored], frozen=True, tag="ignored"):
    is_long = True


MountRequest = (
    Ping
    | GetStatus
    | AwaitEnd
    | Sync
    | Drain
    | ListConflicts
    | ListPins
    | ListDevices
    | IgnoreCommon
    | ListIgnored
    | Lock
    | AwaitLockLoss
    | Unlock
    | ReadChunks
    | Record
    | ListChanges
    | StartWatch
    | AwaitChanges
    | Prefetch
    | RestoreAt
    | AddToGroup
    | RemoveFromGroup
    | ListGroups
    | ListGroup
)


# About one path


class _OnPath(Request[Reply], frozen=True):
    is_long = True
    path: str


class GetPathStatus(_OnPath[replies.PathInfo], frozen=True, tag="path_status"):
    pass


class Share(_OnPath[None], frozen=True, tag="share"):
    shared: bool | None  # None leaves it to the server


class Resolve(_OnPath[None], frozen=True, tag="resolve"):
    keep: Keep


class Pin(_OnPath[replies.Pinned], frozen=True, tag="pin"):
    wait: bool
    device: str | None


class Unpin(_OnPath[None], frozen=True, tag="unpin"):
    device: str | None


class Ignore(_OnPath[bool], frozen=True, tag="ignore"):
    """Answered with whether the server has it all the same."""

    remove_from_server: bool


class Unignore(_OnPath[int], frozen=True, tag="unignore"):
    """Answered with how many files were shared."""


class Evict(_OnPath[replies.Evicted], frozen=True, tag="evict"):
    pass


class ListVersions(_OnPath[list[replies.ListedVersion]], frozen=True, tag="history"):
    pass


class Restore(_OnPath[int], frozen=True, tag="restore"):
    """Answered with how many things came back."""

    version: int | None
    to: str


PathRequest = GetPathStatus | Share | Resolve | Pin | Unpin | Ignore | Unignore | Evict | ListVersions | Restore


# About a device. These share one command, and differ in their action.


class _OnDevice(Request[Reply], frozen=True, kw_only=True, tag_field="action"):
    is_long = True
    command: Literal["device"] = "device"


class NoOptions(Struct, frozen=True):
    pass


class AddOptions(Struct, frozen=True):
    size_bytes: int | None
    profile: str
    max_delay_s: float
    encrypt: bool


class DetachOptions(Struct, frozen=True):
    quick: bool


class AddDevice(_OnDevice[None], frozen=True, tag="add"):
    folder: str
    more: AddOptions


class AttachDevice(_OnDevice[None], frozen=True, tag="attach"):
    folder: str
    more: NoOptions = NoOptions()


class DetachDevice(_OnDevice[replies.Detached], frozen=True, tag="detach"):
    folder: str
    more: DetachOptions


class FlushDevices(_OnDevice[None], frozen=True, tag="flush"):
    folder: str | None  # None for all
    more: NoOptions = NoOptions()


DeviceRequest = AddDevice | AttachDevice | DetachDevice | FlushDevices


# To a bridge


class GetBridgeStatus(Request[replies.BridgeStats], frozen=True, tag="bridge_status"):
    is_long = True


class SettleBridge(Request[replies.BridgeStats], frozen=True, tag="bridge_settle"):
    """Answered once the folder and the volume are as equal as they can be made."""

    is_long = True
    confirm: bool
    afresh: bool


BridgeRequest = GetBridgeStatus | SettleBridge
