"""A running server's end of the control socket in its data folder."""

import contextlib
from pathlib import Path

import msgspec

from roamfs.actors.runtime.actor import ActorRef
from roamfs.actors.server.placement.commands import AnyCommand
from roamfs.ops.control.line_server import LineServer
from roamfs.storage.errors import Invalid


def administering(data: Path, placement: ActorRef) -> contextlib.AbstractAsyncContextManager[None]:
    async def run(request: object, _: object) -> object:
        try:
            command = msgspec.convert(request, AnyCommand)
        except msgspec.ValidationError as error:
            raise Invalid(f"the running server does not take this command ({error}); restart it") from None
        return msgspec.to_builtins(await placement.ask(command))

    return LineServer(run).listening(data)
