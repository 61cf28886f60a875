"""Where things are kept when the user does not say. Never under a cache folder: unsent work lives here."""

import hashlib
import os
import re
from pathlib import Path

import platformdirs

from roamfs.fuse_frontend.mount_table import resolve


def state_of_mount(point: Path) -> Path:
    return _states() / _label(point)


def state_of_bridge(folder: Path) -> Path:
    return _states() / f"bridge-{_label(folder)}"


def state_of_server(fingerprint: bytes) -> Path:
    """For the laptop that `roamfs up` runs beside its server, wherever it is mounted."""
    return _states() / f"up-{fingerprint.hex()[:16]}"


def data_of_mount(point: Path) -> Path:
    return resolve(platformdirs.user_data_path("roamfs")) / _label(point)


def config_file() -> Path:
    return platformdirs.user_config_path("roamfs") / "config.toml"


def _label(point: Path) -> str:
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', point.name)[:32]}-{hashlib.sha256(os.fsencode(point)).hexdigest()[:12]}"


def _states() -> Path:
    return resolve(platformdirs.user_state_path("roamfs"))
