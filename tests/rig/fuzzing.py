"""Seeded input for parsers: any value of a type, and mutants of a valid encoding."""

import contextlib
import functools
import itertools

import msgspec
from msgspec import inspect

from roamfs.storage.errors import RoamfsError

NOT_UTF_8, TOO_DEEP = b"\xa1\xff", b"\x91" * 20_000 + b"\0"  # as msgpack
BOTTOMLESS = b"\x91" * 1_000_000 + b"\0"  # from Python 3.14 on, the depth is bounded only by the stack
_NUMBERS = (0, 1, 2, -1, 255, 1 << 17, 1 << 32, 1 << 50, (1 << 62) - 1, (1 << 63) - 1, -(1 << 63), (1 << 64) - 1)
_NAMES = (b"", b"a", b"b", b".", b"..", b"a/b", b"\0", b"\xff", b"user.a", b"x" * 255)
_ODD_VALUES = (*_NUMBERS, *_NAMES, None, True, float("nan"), "", "\0", [], {}, *map(msgspec.Raw, (NOT_UTF_8, TOO_DEEP)))
_ODD_BYTES = (*_NAMES, b"\xff" * 8, b"\xdd\xff\xff\xff\xff", b"9" * 5000, b"[" * 5000, "²٣\u2028".encode())
_ODD_BYTES += tuple(bytes([mark]) for mark in b'\n "\\%<>(),:-=')
_type_info = functools.cache(inspect.type_info)


def any_value(kind, rng, known=None):
    """Well typed, within its bounds, and otherwise senseless. `known` gives likely values, by field."""

    def within(least, amount, most):
        return (least is None or least <= amount) and (most is None or amount <= most)

    def some(info):
        return range(rng.randint(info.min_length or 0, 3))

    def fill(field):
        return rng.choice(known[field.name]) if field.name in (known or ()) and rng.random() < 0.9 else make(field.type)

    def make(info):
        match info:
            case inspect.StructType(cls=cls, fields=fields):
                chosen = [field for field in fields if field.required or rng.random() < 0.5]
                return cls(**{field.name: fill(field) for field in chosen})
            case inspect.UnionType(types=types):
                return make(rng.choice(types))
            case inspect.TupleType(item_types=types):
                return tuple(map(make, types))
            case inspect.CollectionType(item_type=item):
                return (tuple if isinstance(info, inspect.VarTupleType) else list)(make(item) for _ in some(info))
            case inspect.DictType(key_type=key, value_type=value):
                return {make(key): make(value) for _ in some(info)}
            case inspect.IntType() | inspect.FloatType():
                most = info.lt - 1 if info.lt else info.le
                number = rng.choice([number for number in _NUMBERS if within(info.ge, number, most)])
                return float(number) if isinstance(info, inspect.FloatType) else number
            case inspect.BytesType(min_length=least, max_length=most):
                return rng.choice([one for one in (*_NAMES, bytes(least or 0)) if within(least, len(one), most)])
            case inspect.MemoryViewType():
                return memoryview(make(inspect.BytesType()))
            case inspect.StrType():
                return rng.choice(["a"] if info.pattern else ["", "a", "é\0"])
            case inspect.EnumType(cls=cls):
                return rng.choice(list(cls))
            case inspect.BoolType():
                return rng.random() < 0.5
        assert isinstance(info, inspect.NoneType), info
        return None

    return make(_type_info(kind))


def mutant(data, rng):
    """Changed bytes seldom leave msgpack whole, so half the time one of its values is changed instead."""
    data = bytes(data)
    if rng.random() < 0.5:
        with contextlib.suppress(ValueError, RecursionError):
            return msgspec.msgpack.encode(_with_odd_value(msgspec.msgpack.decode(data), rng))
    for _ in range(rng.choice((1, 1, 2, 5))):
        at, other = rng.randint(0, len(data)), rng.randint(0, len(data))
        new = rng.choice((b"", rng.randbytes(1), rng.choice(_ODD_BYTES), data[other : other + 40]))
        data = data[:at] + new + data[at + rng.choice((0, 1, len(new), len(new), 20, len(data))) :]
    return data


def _with_odd_value(value, rng):
    if not isinstance(value, list | dict) or rng.random() < 0.1:
        return rng.choice(_ODD_VALUES)
    key = rng.choice([*value, "more"] if isinstance(value, dict) else range(len(value) + 1))
    if isinstance(value, dict):
        return value | {key: _with_odd_value(value.get(key), rng)}
    return [*value[:key], _with_odd_value(value[key] if key < len(value) else None, rng), *value[key + 1 :]]


def check_mutants(parse, samples, rng, count=400):
    """Each sample parses, and each mutant parses or is refused with one of our errors. Some must be refused."""
    for sample in samples:
        parse(sample)
    refusals = []
    for sample in itertools.islice(itertools.cycle(samples), count):
        try:
            parse(mutant(sample, rng))
        except RoamfsError as error:
            refusals.append(error.message)
    assert refusals
    assert all(" " in sentence and len(sentence) < 1000 for sentence in refusals)
