"""Where things are kept when the user does not say. Never under a cache folder: unsent work lives here."""

import hashlib
import os
import re
from pathlib import Path

import platformdirs

from roamfs.fuse_frontend.mount_table import resolve
from roamfs.storage.io import files

_RECORDS = "mounts"


def state_of_mount(point: Path) -> Path:
    return states() / _label(point)


def state_of_bridge(folder: Path) -> Path:
    return states() / f"bridge-{_label(folder)}"


def state_of_server(fingerprint: bytes) -> Path:
    """For the laptop that `roamfs up` runs beside its server, wherever it is mounted."""
    return states() / f"up-{fingerprint.hex()[:16]}"


def is_state_of_server(state: Path) -> bool:
    return bool(re.fullmatch(r"up-[0-9a-f]{16}", state.name))


def is_state_of_view(state: Path) -> bool:
    """A mount of the past has a folder inside its laptop's, which never holds any work."""
    return state.parent.name == "views" and state.name.isdigit()


def default_states() -> list[Path]:
    folder = states()
    return [folder / name for name in files.names_in(folder) if name != _RECORDS]


def mount_records() -> Path:
    return states() / _RECORDS


def record_of_state(state: Path) -> Path:
    return mount_records() / f"{_label(state)}.json"


def data_of_mount(point: Path) -> Path:
    return _servers() / _label(point)


def default_data_folders() -> list[Path]:
    folder = _servers()
    return [folder / name for name in files.names_in(folder)]


def config_file() -> Path:
    return platformdirs.user_config_path("roamfs") / "config.toml"


def _label(point: Path) -> str:
    name = re.sub(r"[^A-Za-z0-9_-]", "_", point.name)
    digest = hashlib.sha256(os.fsencode(point)).hexdigest()
    return f"{name[:32]}-{digest[:12]}"


def _servers() -> Path:
    return resolve(platformdirs.user_data_path("roamfs"))


def states() -> Path:
    return resolve(platformdirs.user_state_path("roamfs"))
