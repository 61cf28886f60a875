"""What a kind of device costs in time and energy. The ones that ship are the TOML files here."""

import functools
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from roamfs.storage.errors import Invalid
from roamfs.storage.io import files
from roamfs.storage.io.toml_files import TomlFile

_FOLDER = Path(__file__).parent
SHIPPED = sorted(name.removesuffix(".toml") for name in files.names_in(_FOLDER) if name.endswith(".toml"))
_Amount = Annotated[float, Meta(ge=0, le=100_000)]


class Profile(Struct, frozen=True, kw_only=True, rename="kebab"):
    name: Annotated[str, Meta(max_length=64)] = ""
    read_watts: _Amount
    write_watts: _Amount
    idle_watts: _Amount
    sleep_watts: _Amount = 0
    sleep_after_s: _Amount | None = None  # None if it never sleeps
    wake_s: Annotated[float, Meta(ge=0, le=30)] = 0
    wake_joules: _Amount = 0
    # Where the estimates start from.
    first_read_s: Annotated[float, Meta(ge=0, le=30)] = 0.001
    bytes_per_s: Annotated[float, Meta(ge=1000, le=1e12)] = 20e6


def load_profile(wanted: str) -> Profile:
    """By the name of one that ships, or the path of a file."""
    if wanted in SHIPPED:
        return _shipped(wanted)
    if "/" not in wanted and not wanted.endswith(".toml"):
        raise Invalid(f"there is no profile {wanted!r}; use {', '.join(SHIPPED)}, or the path of a .toml file")
    return _read(Path(wanted))


@functools.cache
def _shipped(name: str) -> Profile:
    return _read(_FOLDER / f"{name}.toml")


def _read(path: Path) -> Profile:
    file = TomlFile(path, "profile")
    table = file.known(file.top, Profile.__struct_encode_fields__)
    try:
        profile = msgspec.convert({"name": path.stem[:64]} | table, Profile)
    except msgspec.ValidationError as error:
        raise Invalid(f"{path}: {error}; docs/devices.md lists the keys") from None
    if profile.sleep_watts > min(profile.idle_watts, profile.read_watts, profile.write_watts):
        raise Invalid(f"{path}: sleep-watts is above the power of a waking mode; check the figures")
    return profile
