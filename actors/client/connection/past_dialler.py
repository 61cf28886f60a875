"""Connects a read-only view of the past. It uses a laptop's credential, and leaves that laptop's own session alone."""

import contextlib
import random

from msgspec.structs import replace

from roamfs.actors.client.connection.enrolment import Dialler, enrol, hello_from
from roamfs.actors.runtime.environment import Environment
from roamfs.actors.wire import handshake
from roamfs.actors.wire.address import Address
from roamfs.actors.wire.handshake import Feature, Hello, NotAdmitted, Welcome
from roamfs.actors.wire.invite import Invite
from roamfs.actors.wire.messages import Moment
from roamfs.actors.wire.transport import Connection, Transport
from roamfs.storage.cache.state_folder import Membership, StateFolder

_FEATURES = Feature.PAST.value, Feature.MENDING.value  # with no leases, a lock is granted at once


class PastDialler(Dialler):
    """It saves nothing, so the view's own folder can never be taken for a laptop's."""

    def __init__(
        self, member: Membership, state: StateFolder, transport: Transport, env: Environment, at_ns: int
    ) -> None:
        super().__init__(replace(member, read_only=True), state, transport, env)
        self.at_ns = at_ns
        self._moment: Moment | None = None

    async def check(self) -> None:
        """That the server has that time. Unlike a laptop, a view is of no use until then."""
        connection, _ = await self.dial(hello_from(self.member))
        await connection.close()

    async def dial(self, hello: Hello) -> tuple[Connection, Welcome]:
        member = self.member
        hello = replace(hello, at=self._moment or self.at_ns, features=_FEATURES, ticket=None)
        front = Address(member.host, member.port)
        last = Address(*member.shard)
        connection, welcome, _ = await handshake.dial(self._transport, front, member.fingerprint, hello, last)
        try:
            expect_past_served(welcome)
        except NotAdmitted:
            await connection.close()
            raise
        self._moment = welcome.moment
        return connection, welcome


async def member_for_view(
    state: StateFolder, invite: Invite | None, name: str | None, transport: Transport, rng: random.Random
) -> Membership:
    """The state folder is locked only to join the volume, since a mount may be using it."""
    member = state.membership()
    if member and member.enrolled and not invite:
        return member
    with contextlib.closing(state.claim()):
        return await enrol(state, invite, name, transport, rng)


def expect_past_served(welcome: Welcome | None) -> None:
    if welcome and Feature.PAST not in welcome.features:
        raise NotAdmitted("the server runs an older roamfs, which has no `--at`; ask its operator to upgrade it")
