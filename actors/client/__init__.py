"""A laptop. The names below are the public Python API; docs/python.md describes them."""

from roamfs.actors.client.attributes import Attributes
from roamfs.actors.client.client import Client
from roamfs.actors.client.handle import Handle
from roamfs.actors.client.locks import Lease
from roamfs.actors.client.options import Options
from roamfs.actors.client.status import Status
from roamfs.storage.errors import RoamfsError
from roamfs.storage.ids import ROOT

__all__ = ["ROOT", "Attributes", "Client", "Handle", "Lease", "Options", "RoamfsError", "Status"]
