"""Times as people write them, in a zone whose clocks change."""

import time
from datetime import datetime

import pytest

from roamfs.storage.errors import Invalid
from roamfs.storage.times import parse_time, show_time, time_of

NOON_NS = 1_782_900_000 * 10**9  # 2026-07-01T12:00+02:00


@pytest.fixture(autouse=True)
def in_central_europe():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "after_noon_ns"),
    [
        ("2026-07-01T12:00", 0),
        ("2026-07-01 10:00:00z", 0),
        ("2026-07-01T11:00:00,000000007+01:00", 7),
        ("2026-07-01", -12 * 3600 * 10**9),
        ("90m", -5400 * 10**9),
        ("1.5d", -36 * 3600 * 10**9),
    ],
)
def test_a_time_or_an_age_is_read(text, after_noon_ns):
    assert parse_time(text, NOON_NS) == NOON_NS + after_noon_ns


@pytest.mark.parametrize(
    ("when", "saying"),
    [
        ("2026-10-25T02:30", r"ambiguous.*02:30:00\+02:00 or .*02:30:00\+01:00"),
        (datetime.fromisoformat("2026-10-25T02:30"), "ambiguous"),
        ("2026-03-29T02:30", "skipped"),
        ("0001-01-01", "out of range"),
        *((bad, "not a time") for bad in ("", "90", "-5m", "yesterday", "2026-02-30", "2026-07-01T12.5", 1.5, -1)),
    ],
)
def test_what_names_no_one_moment_is_refused(when, saying):
    with pytest.raises(Invalid, match=saying):
        time_of(when, NOON_NS)


def test_a_time_that_is_shown_reads_back():
    assert show_time(NOON_NS + 5000) == "2026-07-01T12:00:00+02:00"
    assert parse_time(show_time(NOON_NS + 5000, exactly=True), 0) == NOON_NS + 5000
