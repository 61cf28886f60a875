"""All shards' traffic by priority: in all, and over the last hour. Time is passed in."""

from roamfs.actors.wire.meter import Tally

STEP_S = 10
SPAN_S = 3600


class Traffic:
    def __init__(self) -> None:
        self.total = Tally()
        self.steps: dict[int, Tally] = {}

    def add(self, counts: Tally, before: Tally | None, now_s: int) -> None:
        if counts == (before := before or Tally()):
            return
        step = self.steps.setdefault(now_s - now_s % STEP_S, Tally())
        for tally in (self.total, step):
            for at in range(len(tally.sent_bytes)):
                tally.received_bytes[at] += counts.received_bytes[at] - before.received_bytes[at]
                tally.sent_bytes[at] += counts.sent_bytes[at] - before.sent_bytes[at]
        while len(self.steps) > SPAN_S // STEP_S:
            del self.steps[next(iter(self.steps))]
