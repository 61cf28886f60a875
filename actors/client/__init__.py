"""A laptop. The names below are the public Python API; docs/python.md describes them.

It may use `storage`, `actors.runtime` and `actors.wire`.
"""

from roamfs.actors.client.activity.log_reader import Watch
from roamfs.actors.client.activity.notices import Notice
from roamfs.actors.client.api.devices import Detached
from roamfs.actors.client.api.evict import Evicted
from roamfs.actors.client.api.ignoring import LocalName
from roamfs.actors.client.api.locks import Lease
from roamfs.actors.client.api.path_status import PathStatus
from roamfs.actors.client.api.status import Status
from roamfs.actors.client.client import Client
from roamfs.actors.client.config.options import Options
from roamfs.actors.client.files.handle import Handle
from roamfs.actors.client.history.point_in_time import Restored
from roamfs.actors.client.history.restorer import Version
from roamfs.actors.client.media.status import DeviceStatus
from roamfs.actors.client.metadata.attributes import Attributes
from roamfs.actors.client.pins.pins import PinStatus
from roamfs.storage.conflicts.model import Conflict
from roamfs.storage.errors import RoamfsError
from roamfs.storage.ids import ROOT
from roamfs.storage.tree.changes import Change

__all__ = [
    "ROOT",
    "Attributes",
    "Change",
    "Client",
    "Conflict",
    "Detached",
    "DeviceStatus",
    "Evicted",
    "Handle",
    "Lease",
    "LocalName",
    "Notice",
    "Options",
    "PathStatus",
    "PinStatus",
    "Restored",
    "RoamfsError",
    "Status",
    "Version",
    "Watch",
]
