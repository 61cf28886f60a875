"""What a laptop takes in when it gets a lease, so that its programs see all that the last holder wrote."""

from dataclasses import dataclass

from roamfs.actors.client.files.opener import Opener
from roamfs.actors.client.metadata.change_feed import ChangeFeed
from roamfs.actors.client.metadata.view_events import Watchers


@dataclass(frozen=True, slots=True)
class CatchUp:
    feed: ChangeFeed
    opener: Opener
    watchers: Watchers

    async def __call__(self, node: int, seq: int, generation: int) -> None:
        await self.feed.reach(seq, generation)
        await self.opener.bring_up_to_date(node)
        if self.watchers.caught_up:
            await self.watchers.caught_up()
