"""What is on a device. Pure.

Everything but the chunks is signed with a key that only the volume's laptops hold, and chunks are checked against their
ids. On an encrypted device all but the label is enciphered too. A pack is written once, with its table in front.
"""

import hmac
import random
import re
import struct
from collections.abc import Mapping
from typing import Annotated, TypeVar

import msgspec
from blake3 import blake3
from msgspec import Meta, Struct

from roamfs.storage import limits
from roamfs.storage.content import chunks
from roamfs.storage.devices.profiles import Profile
from roamfs.storage.errors import Damaged, Invalid
from roamfs.storage.io.disk import Buffer
from roamfs.storage.tree.model import MALFORMED, Count, Cursor, Id, Name, Node

FORMAT = 1
LABEL = "label"
NAMES = "names"
PINS = "pins"
CLEAN = "detached-cleanly"
HOLDER = "holder"
KEPT = "kept"
PAGES = "pages"
DATA = "data"  # the kinds of pack
PACK_NAME = re.compile(rf"([0-9a-f]{{24}})\.({KEPT}|{PAGES}|{DATA})")
PACK_CHUNKS = 2048
KEY_BYTES = 16
LONGEST_LABEL_BYTES = 4 * limits.KIB
LONGEST_FILE_BYTES = 128 * limits.MIB
TABLE_LENGTH = struct.Struct("<I")
LONGEST_TABLE_BYTES = 32 * PACK_CHUNKS
_TAG_BYTES = 16
_NONCE_BYTES = 12
_Table = list[tuple[Annotated[bytes, Meta(min_length=16, max_length=16)], Annotated[int, Meta(ge=1, le=1 << 18)]]]
Stored = TypeVar("Stored")


class Label(Struct, frozen=True):
    id: Id
    volume: str  # tells whose it is to those who have the key, and nothing to others
    size_bytes: Count
    max_delay_s: Annotated[float, Meta(ge=0, le=86_400)]
    is_encrypted: bool
    profile: Profile


class Directory(Struct, frozen=True, array_like=True):
    node: Node
    children: list[tuple[Name, Node]]


class NameSnapshot(Struct, frozen=True, array_like=True):
    """Each directory is whole, as of the cursor or later."""

    cursor: Cursor
    directories: list[Directory]
    whole: tuple[Id, ...] = ()  # the files whose content, at these versions, is pinned to the device


def volume_mark(volume_key: bytes) -> str:
    return blake3(b"volume", key=volume_key).hexdigest(8)


def encode_label(label: Label, volume_key: bytes) -> bytes:
    body = b"roamfs device %d\n%s\n" % (FORMAT, msgspec.json.encode(label))
    return body + blake3(body, key=volume_key).hexdigest(_TAG_BYTES).encode() + b"\n"


def decode_label(data: bytes, volume_key: bytes) -> Label:
    match = re.fullmatch(rb"(?s)roamfs device ([0-9]{1,9})\n(.*)", data)
    if not match:
        raise Damaged("its label is damaged")
    if int(match[1]) > FORMAT:
        raise Invalid(f"it has device format {int(match[1])} and this roamfs reads up to {FORMAT}; upgrade roamfs")
    line, _, tag = match[2].partition(b"\n")
    try:
        label = msgspec.json.decode(line, type=Label)
    except (UnicodeDecodeError, *MALFORMED):
        raise Damaged("its label is damaged") from None
    if label.volume != volume_mark(volume_key):
        raise Invalid("it belongs to another volume; attach it to a mount of that one")
    body = data[: len(data) - len(tag)]
    if not hmac.compare_digest(tag.strip(), blake3(body, key=volume_key).hexdigest(_TAG_BYTES).encode()):
        raise Damaged("its label is damaged")
    return label


class DeviceCipher:
    def __init__(self, volume_key: bytes, label: Label, rng: random.Random) -> None:
        def derived(purpose: bytes) -> bytes:
            return blake3(b"%s %d" % (purpose, label.id), key=volume_key).digest()

        self._signing = derived(b"sign")
        self._naming = derived(b"name")
        self._rng = rng
        self._cipher = None
        if label.is_encrypted:
            from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

            self._cipher = ChaCha20Poly1305(derived(b"encrypt"))

    def key_of(self, chunk: bytes) -> bytes:
        """In place of its id, by which anyone could confirm that a known file is here."""
        return blake3(chunk, key=self._naming).digest(KEY_BYTES)

    def encode(self, name: str, value: object) -> bytes:
        return self._close(name.encode(), chunks.compress(msgspec.msgpack.encode(value), always_try=True))

    def decode(self, name: str, data: bytes, kind: type[Stored]) -> Stored:
        try:
            return msgspec.msgpack.decode(chunks.expand(self._open(name.encode(), data), LONGEST_FILE_BYTES), type=kind)
        except MALFORMED:
            raise Damaged(f"its {name} file is damaged") from None

    def pack(self, blobs: Mapping[bytes, Buffer]) -> bytes:
        """Of blobs by key."""
        stored = [self._close(key, blob) if self._cipher else blob for key, blob in blobs.items()]
        table = self.encode("table", list(zip(blobs, map(len, stored), strict=True)))
        return b"".join([TABLE_LENGTH.pack(len(table)), table, *stored])

    def contents(self, start: bytes) -> dict[bytes, tuple[int, int]]:
        """From the start of a pack: where each blob lies."""
        (length,) = TABLE_LENGTH.unpack_from(start.ljust(TABLE_LENGTH.size, b"\0"))
        found = {}
        offset = TABLE_LENGTH.size + length
        for key, size_bytes in self.decode("table", start[TABLE_LENGTH.size : offset], _Table):
            found[key] = (offset, size_bytes)
            offset += size_bytes
        return found

    def blob(self, key: bytes, stored: bytes) -> bytes:
        """Still to be checked against its id."""
        return self._open(key, stored) if self._cipher else stored

    def _close(self, name: bytes, data: Buffer) -> bytes:
        if self._cipher:
            nonce = self._rng.randbytes(_NONCE_BYTES)
            return nonce + self._cipher.encrypt(nonce, bytes(data), name)
        return self._tag(name, data) + data

    def _open(self, name: bytes, sealed: bytes) -> bytes:
        if self._cipher:
            from cryptography.exceptions import InvalidTag

            try:
                return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], name)
            except (InvalidTag, ValueError):
                raise Damaged("it has been damaged or altered") from None
        if not hmac.compare_digest(sealed[:_TAG_BYTES], self._tag(name, sealed[_TAG_BYTES:])):
            raise Damaged("it has been damaged or altered")
        return sealed[_TAG_BYTES:]

    def _tag(self, name: bytes, data: Buffer) -> bytes:
        return blake3(name + b"\0", key=self._signing).update(data).digest(_TAG_BYTES)
