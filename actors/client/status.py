"""What a laptop says about itself."""

from typing import Literal

from msgspec import Struct

Phase = Literal["connected", "disconnected", "reintegrating"]


class Status(Struct, frozen=True, kw_only=True):
    phase: Phase
    pending_ops: int
    pending_bytes: int
    conflicts: int
    cache_bytes: int
    cache_limit_bytes: int
    sent_bytes: int  # since this laptop started
    files_being_written: int
    name: str
    server: str
    volume: str
    read_only: bool
    problem: str | None
