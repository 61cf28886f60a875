"""The parts of a file that a program reads."""

from roamfs.storage.limits import FILE_BYTES

Spans = tuple[tuple[int, int], ...]  # starts and ends, in order and apart
WHOLE: Spans = ((0, FILE_BYTES),)
MOST_SPANS = 8


def joined(spans: Spans, start: int, end: int) -> Spans:
    """With one more. A new one that there is no room for is left out."""
    apart = [span for span in spans if span[1] < start or end < span[0]]
    touching = [span for span in spans if span not in apart]
    if len(apart) == MOST_SPANS:
        return spans
    merged = (min(start, touching[0][0]), max(end, touching[-1][1])) if touching else (start, end)
    return tuple(sorted([*apart, merged]))
