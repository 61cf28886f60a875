"""The HTTP exchange by which a TLS connection becomes a WebSocket (RFC 6455, section 4). No I/O."""

import base64
import hashlib
import os
import re
from http import HTTPStatus

from roamfs.actors.wire.address import Address
from roamfs.storage import limits

REQUEST_START = b"GET /roamfs "
END_OF_HEAD = b"\r\n\r\n"
MOST_HEAD_BYTES = 16 * limits.KIB
_KEY_SUFFIX = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_UPGRADE = b"Upgrade: websocket", b"Connection: Upgrade"
_STATUS_LINE = re.compile(rb"HTTP/1\.[01] (\d{3})\b")


def new_key() -> bytes:
    return base64.b64encode(os.urandom(16))


def request(address: Address, key: bytes) -> bytes:
    host = f"Host: {address}".encode()
    return _head(
        REQUEST_START + b"HTTP/1.1", host, *_UPGRADE, b"Sec-WebSocket-Version: 13", b"Sec-WebSocket-Key: " + key
    )


def key_in(head: bytes) -> bytes | None:
    """None unless the request asks for a WebSocket."""
    fields = _fields(head)
    is_upgrade = fields.get(b"upgrade", b"").lower() == b"websocket" and fields.get(b"sec-websocket-version") == b"13"
    return fields.get(b"sec-websocket-key") if is_upgrade else None


def acceptance(key: bytes) -> bytes:
    return _head(_status_line(HTTPStatus.SWITCHING_PROTOCOLS), *_UPGRADE, b"Sec-WebSocket-Accept: " + _proof(key))


def refusal(status: HTTPStatus) -> bytes:
    return _head(_status_line(status), b"Content-Length: 0", b"Connection: close")


def objection_in(head: bytes, key: bytes) -> str | None:
    """None if the answer accepts the request that had this key."""
    match = _STATUS_LINE.match(head)
    if match is None:
        return "it does not speak HTTP"
    status = int(match[1])
    if status == HTTPStatus.SERVICE_UNAVAILABLE:
        return "it has too many connections"
    if status != HTTPStatus.SWITCHING_PROTOCOLS or _fields(head).get(b"sec-websocket-accept") != _proof(key):
        return f"it answers with HTTP status {status}"
    return None


def _proof(key: bytes) -> bytes:
    return base64.b64encode(hashlib.sha1(key + _KEY_SUFFIX, usedforsecurity=False).digest())


def _status_line(status: HTTPStatus) -> bytes:
    return f"HTTP/1.1 {status.value} {status.phrase}".encode()


def _head(*lines: bytes) -> bytes:
    return b"\r\n".join(lines) + END_OF_HEAD


def _fields(head: bytes) -> dict[bytes, bytes]:
    pairs = (line.partition(b":") for line in head.split(b"\r\n")[1:])
    return {name.lower(): value.strip() for name, _, value in pairs}
