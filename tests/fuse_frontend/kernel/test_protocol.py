"""The protocol's modules, which do no I/O."""

import errno
import re
import signal
import struct
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roamfs.fuse_frontend.kernel import features, layouts, replies, signals
from roamfs.fuse_frontend.kernel.features import Feature, Offer
from roamfs.fuse_frontend.kernel.layouts import IN_HEADER, Opcode
from roamfs.fuse_frontend.kernel.requests import BadRequest, Decoder
from roamfs.fuse_frontend.kernel.signals import Signals
from roamfs.storage.errors import RoamfsError

HEADER = re.sub(r"(?s)/\*.*?\*/", "", Path("/usr/include/linux/fuse.h").read_text())
ALL = Feature(sum(Feature))
ENDS_BEFORE = {"fuse_init_in": "flags2", "fuse_entry_out": "attr", "fuse_attr_out": "attr"}


def in_header(name):
    """The offset and size of each field of a struct, and its own size. The header pads them all by hand."""
    fields, offset = {}, 0
    body = re.search(rf"struct {name} {{([^}}]*)}}", HEADER)[1]
    for bits, inner, field, count in re.findall(r"(?:u?int(\d+)_t|struct (\w+))\s+(\w+)(?:\[(\d+)\])?;", body):
        size = (in_header(inner)[1] if inner else int(bits) // 8) * int(count or 1)
        fields[field] = offset, size
        offset += size
    return fields, offset


def constant(name):
    value = re.search(rf"\b{name}\s+=?\s*\(?(\d+)(?:ULL)?(?: << (\d+))?", HEADER)
    return int(value[1]) << int(value[2] or 0)


@pytest.mark.parametrize("name", layouts.FIELDS)
def test_each_struct_is_laid_out_as_in_the_kernels_header(name):
    theirs, size = in_header(name)
    offset = 0
    for field, form in layouts.FIELDS[name].items():
        width = struct.calcsize("=" + form)
        if not form.endswith("x"):
            assert theirs[field] == (offset, width), field
        offset += width
    assert offset == (theirs[ENDS_BEFORE[name]][0] if name in ENDS_BEFORE else size)


def test_each_number_is_as_in_the_kernels_header():
    ours = {f"FUSE_{member.name}": member.value for member in (*Opcode, *Feature)}
    ours |= {name: value for name, value in vars(layouts).items() if name.startswith(("FUSE_", "FATTR_", "FOPEN_"))}
    ours["FUSE_COMPAT_SETXATTR_IN_SIZE"] = layouts.COMPAT_SETXATTR_IN.size
    assert ours == {name: constant(name) for name in ours}


def message(opcode, body=b"", error_bytes=0):
    return memoryview(IN_HEADER.pack(IN_HEADER.size + len(body) + error_bytes, opcode, 8, 1, 2, 3, 4) + body)


def test_fields_names_and_data_come_in_order():
    rename = Decoder(ALL).decode(message(Opcode.RENAME2, layouts.RENAME2_IN.pack(7, 2) + b"a\0b\0and more"))
    assert (rename.unique, rename.nodeid, rename.uid, rename.gid, rename.thread) == (8, 1, 2, 3, 4)
    assert rename.arguments == (7, 2, b"a", b"b")
    long = Decoder(ALL).decode(message(Opcode.SETXATTR, layouts.SETXATTR_IN.pack(3, 1, 0) + b"name\0a\0b"))
    short = Decoder(Feature(0)).decode(message(Opcode.SETXATTR, struct.pack("II", 3, 1) + b"name\0a\0b"))
    assert long.arguments == short.arguments == (3, 1, 0, b"name", b"a\0b")


@pytest.mark.parametrize(
    ("bad", "code", "unique"),
    [
        (message(9999), errno.ENOSYS, 8),
        (message(Opcode.LOOKUP, b"no end"), errno.EINVAL, 8),
        (message(Opcode.LOOKUP, b"name\0", error_bytes=1), errno.EINVAL, 8),
        (message(Opcode.READ, b"short"), errno.EINVAL, 8),
        (message(Opcode.WRITE, layouts.WRITE_IN.pack(1, 0, 10, 0, 0) + b"five!"), errno.EINVAL, 8),
        (message(Opcode.BATCH_FORGET, layouts.BATCH_FORGET_IN.pack(2) + bytes(16)), errno.EINVAL, None),
        (memoryview(b"short"), errno.EINVAL, None),
    ],
)
def test_a_bad_request_is_given_an_errno(bad, code, unique):
    with pytest.raises(BadRequest) as caught:
        Decoder(ALL).decode(bad)
    assert (caught.value.code, caught.value.unique) == (code, unique)


@settings(max_examples=500)
@given(st.integers(0, 60), st.binary(max_size=120), st.sampled_from([ALL, Feature(0)]), st.integers(0, 200))
def test_any_bytes_decode_or_are_refused(opcode, body, agreed, cut):
    try:
        request = Decoder(agreed).decode(message(opcode, body)[:cut])
    except BadRequest as bad:
        assert bad.code in (errno.EINVAL, errno.ENOSYS)
    else:
        assert request.opcode == Opcode(opcode)
        assert all(isinstance(argument, int | bytes) for argument in request.arguments)


def test_only_what_the_kernel_offers_is_taken():
    linux_5_4 = Offer(7, 31, 1 << 17, (1 << 26) - 1)
    agreed, reply = features.agree(linux_5_4, 8000)
    assert agreed == ALL ^ (Feature.HANDLE_KILLPRIV_V2 | Feature.SETXATTR_EXT)
    assert layouts.INIT_OUT.unpack(reply)[:4] == (7, 31, 1 << 17, agreed)
    assert Feature.ASYNC_READ not in features.agree(linux_5_4, 12)[0]
    assert features.agree(Offer(7, 99, 0, (1 << 32) - 1), 8000)[0] == ALL
    with pytest.raises(RoamfsError, match=r"use Linux 5\.4 or later"):
        features.agree(linux_5_4._replace(minor=27), 8000)


@pytest.mark.parametrize("length", [1, 7, 8, 9, 255])
def test_a_listed_name_takes_the_room_that_was_counted_for_it(length):
    size = len(replies.listed(replies.NO_ENTRY, b"x" * length, 5, 0o040755, 1))
    assert (size, size % 8) == (replies.listed_bytes(b"x" * length), 0)


@pytest.mark.parametrize(
    ("name", "unhandled", "handled"),
    [("TERM", 0, 0.15), ("INT", 0, 0.15), ("ALRM", 0, 0.6), ("PROF", 0, None), ("CHLD", None, None)],
)
def test_a_signal_ends_a_wait_only_if_it_is_meant_to(name, unhandled, handled):
    bit = 1 << (signal.Signals[f"SIG{name}"] - 1)
    assert signals.patience_s(Signals(bit, 0)) == signals.patience_s(Signals(bit, 0, b"git")) == unhandled
    assert signals.patience_s(Signals(bit, bit)) == handled
    assert signals.patience_s(Signals(bit, bit, b"git")) == (None if name == "ALRM" else handled)
