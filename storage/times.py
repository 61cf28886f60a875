"""Times as people write them: ISO 8601, with or without a zone, or an age such as 90m or 2d."""

import re
from datetime import UTC, datetime
from decimal import Decimal

from roamfs.storage.errors import Invalid

When = str | datetime | int
_SECOND_NS = 10**9
_UNIT_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_AGE = re.compile(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([smhdw])")
_FRACTION = re.compile(r"[.,]([0-9]+)")
_WHOLE_SECONDS = re.compile(r".*[T ][0-9]{2}:?[0-9]{2}:?[0-9]{2}")
_LAST_YEAR = 2261  # nanoseconds since 1970 must fit in 63 bits


def parse_time(text: str, now_ns: int) -> int:
    """In nanoseconds since 1970. A time with no zone is local, and a date alone is the start of that day."""
    age = _AGE.fullmatch(text.strip())
    if age:
        age_ns = int(Decimal(age[1]) * _UNIT_S[age[2]] * _SECOND_NS)
        return max(now_ns - age_ns, 0)
    moment, fraction_ns = _read_iso(text)
    if not 1970 <= moment.year <= _LAST_YEAR:
        raise Invalid(f"{text!r} is out of range; give a time in the years 1970 to {_LAST_YEAR}")
    if moment.tzinfo is None:
        _check_local(text, moment)
    return max(int(moment.timestamp()) * _SECOND_NS + fraction_ns, 0)


def time_of(when: When, now_ns: int) -> int:
    """For the Python API. A number is nanoseconds since 1970 already."""
    if isinstance(when, datetime):
        when = when.isoformat()
    if isinstance(when, str):
        return parse_time(when, now_ns)
    if not isinstance(when, int) or not 0 <= when < 1 << 63:
        raise Invalid(f"{when!r} is not a time; give text, a datetime, or whole nanoseconds since 1970")
    return when


def show_time(time_ns: int, *, exactly: bool = False) -> str:
    """Local, with its zone, so that `parse_time` reads it back. It is cut to seconds, or `exactly` to microseconds."""
    seconds, fraction_ns = divmod(time_ns, _SECOND_NS)
    moment = datetime.fromtimestamp(seconds, UTC).astimezone()
    return moment.replace(microsecond=fraction_ns // 1000 if exactly else 0).isoformat()


def _read_iso(text: str) -> tuple[datetime, int]:
    """The fraction of a second is read apart, since `datetime` would drop its last three digits."""
    whole = text.strip().upper()
    fraction_ns = 0
    fraction = _FRACTION.search(whole)
    if fraction:
        if not _WHOLE_SECONDS.fullmatch(whole[: fraction.start()]):
            raise _not_a_time(text)
        fraction_ns = int(fraction[1][:9].ljust(9, "0"))
        whole = whole[: fraction.start()] + whole[fraction.end() :]
    try:
        return datetime.fromisoformat(whole), fraction_ns
    except ValueError:
        raise _not_a_time(text) from None


def _check_local(text: str, moment: datetime) -> None:
    """Where the clocks change, a local time names two moments or none."""
    first_s = moment.replace(fold=0).timestamp()
    second_s = moment.replace(fold=1).timestamp()
    if first_s > second_s:
        raise Invalid(f"{text!r} was skipped here when the clocks went forward; give another time, or add a zone")
    if first_s < second_s:
        first, second = (datetime.fromtimestamp(each, UTC).astimezone().isoformat() for each in (first_s, second_s))
        raise Invalid(f"{text!r} is ambiguous, since the clocks went back here; write {first} or {second}")


def _not_a_time(text: str) -> Invalid:
    return Invalid(f"{text!r} is not a time; write one like 2026-03-14T09:30, or an age like 90m or 2d")
