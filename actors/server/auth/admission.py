"""Who may use a volume."""

import hashlib
import hmac
import itertools
from collections.abc import Container

from roamfs.actors.wire.handshake import Hello, credential_of_copy
from roamfs.actors.wire.invite import Ticket
from roamfs.storage import limits
from roamfs.storage.errors import Denied
from roamfs.storage.ids import FIRST_MINTED, ID_END, from_key
from roamfs.storage.volume.tables import LaptopRecord, Tables

_NEW_INVITE = "get a new one with `roamfs invite`"
_REVOKED = "this laptop's access has been revoked; its unsent changes stay here until it has a new invite"


def identify(
    tables: Tables, hello: Hello, key: bytes, revoked: Container[int], now_ns: int
) -> tuple[LaptopRecord, bool]:
    """The laptop, and whether it has yet to be enrolled."""
    digest = _digest(hello.credential)
    laptop = tables.laptop(hello.laptop)
    ticket = hello.ticket
    is_new = laptop is None
    if laptop is None and ticket:
        is_vouched = ticket.is_signed_with(key + digest)
        is_ours = is_vouched or ticket.is_signed_with(key)
        if not is_ours or (ticket.volume, ticket.laptop) != (hello.volume, hello.laptop):
            raise Denied(f"this invite was not made by this server; {_NEW_INVITE}")
        if not is_vouched and ticket.expires_s * 10**9 < now_ns:
            raise Denied(f"this invite has expired; {_NEW_INVITE}")
        laptop = LaptopRecord(
            id=ticket.laptop,
            name=hello.name,
            read_only=ticket.read_only,
            credential_hash=digest,
            enrolled_ns=now_ns,
            former=_former(tables, hello),
        )
    if laptop is None or not hmac.compare_digest(laptop.credential_hash, digest):
        if ticket:
            raise Denied(f"this invite has already been used; {_NEW_INVITE}")
        raise Denied("the server does not know this laptop; mount again with a new invite")
    if laptop.id in revoked:
        raise Denied(_REVOKED)
    return laptop, is_new


def identify_copy(
    tables: Tables, hello: Hello, original: LaptopRecord, revoked: Container[int], now_ns: int
) -> tuple[LaptopRecord, bool]:
    """The laptop that a copy of a state folder becomes, and whether it has yet to be enrolled.

    Its id follows from its turn, so a greeting that is sent again finds the same one.
    """
    assert hello.turn
    digest = _digest(credential_of_copy(hello.credential, hello.turn))
    copy_id = FIRST_MINTED + from_key(digest[:8]) % (ID_END - FIRST_MINTED)
    if copy_id in revoked:
        raise Denied(_REVOKED)
    if known := tables.laptop(copy_id):
        return known, False
    laptops = list(tables.laptops())
    if sum(bool(other.original) and other.id not in revoked for other in laptops) >= limits.COPIES_OF_LAPTOPS:
        raise Denied("this state folder is a copy, and the volume has too many; have unused ones revoked")
    name = _free_name(hello.name, {other.name for other in laptops})
    return LaptopRecord(
        id=copy_id,
        name=name,
        read_only=original.read_only,
        credential_hash=digest,
        enrolled_ns=now_ns,
        original=original.id,
    ), True


def voucher(volume: str, laptop: LaptopRecord, key: bytes) -> Ticket:
    """It never expires, and is good only with the laptop's credential."""
    return Ticket(volume, laptop.id, laptop.read_only, 0).signed(key + laptop.credential_hash)


def _free_name(wanted: str, taken: Container[str]) -> str:
    numbered = (f"{wanted[:26]}-{number}" for number in itertools.count(2))
    return next(name for name in itertools.chain([wanted], numbered) if name not in taken)


def _former(tables: Tables, hello: Hello) -> int:
    if hello.former and (former := tables.laptop(hello.former[0])):
        return former.id if hmac.compare_digest(former.credential_hash, _digest(hello.former[1])) else 0
    return 0


def _digest(credential: bytes) -> bytes:
    return hashlib.sha256(credential).digest()
