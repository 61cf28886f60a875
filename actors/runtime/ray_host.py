"""Runs each actor in a Ray actor of its own, which Ray restarts if its process dies.

Inside, it is an ordinary local actor on an event loop of its own. Only the server imports this module.
"""

import asyncio
import contextlib
import logging
import os
import threading
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any, TypeVar

import uvloop

from roamfs.actors.runtime.actor import Actor, ActorGone, Message, Reply, Supervision
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import RoamfsError

_RESTART_POLL_S = 0.5
_RESTART_TIMEOUT_S = 60
_STOP_TIMEOUT_S = 15
_OBJECT_STORE_BYTES = 80 << 20  # Ray's least; file data never passes through it
Result = TypeVar("Result")


@contextlib.contextmanager
def private_ray(home: Path) -> Iterator[None]:
    """A one-machine Ray that talks to loopback only and ends with this block, or with this process."""
    home.mkdir(mode=0o700, exist_ok=True)
    # Without this file, Ray asks the cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    before = dict(os.environ)
    for inherited in ("RAY_ADDRESS", "RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"):
        os.environ.pop(inherited, None)
    os.environ.update(
        HOME=str(home),
        RAY_USAGE_STATS_ENABLED="0",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # else it swaps 127.0.0.1 for the outward address
        RAY_AUTH_MODE="token",
        RAY_AUTH_TOKEN=os.urandom(32).hex(),
    )
    if "HOME" in before:  # packages installed with `pip --user` are found from HOME
        os.environ.setdefault("PYTHONUSERBASE", f"{before['HOME']}/.local")
    import ray  # it reads the settings above when imported

    try:
        ray.init(
            address="local",
            include_dashboard=False,
            num_cpus=1,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
            _node_ip_address="127.0.0.1",
        )
        yield
    finally:
        ray.shutdown()
        os.environ.clear()
        os.environ.update(before)


class RayHost:
    def __init__(self, prepare_process: Callable[[], None]) -> None:
        self._prepare_process = prepare_process

    async def start(self, name: str, make: Callable[[], Actor], supervision: Supervision = Supervision()) -> "RayActor":
        import ray

        cell_class: Any = ray.remote(ActorProcess)
        cell = cell_class.options(name=name, max_restarts=-1).remote(name, make, supervision, self._prepare_process)
        actor = RayActor(name, cell)
        try:
            await actor.call("ready")
        except BaseException:
            ray.kill(cell)
            raise
        return actor


class RayActor:
    def __init__(self, name: str, cell: Any) -> None:
        self._name, self._cell = name, cell
        self._stopped = False

    async def ask(self, message: Message[Reply], priority: Priority = Priority.VALIDATE) -> Reply:
        reply: Reply = await self.call("ask", message, priority)
        return reply

    def tell(self, message: Message[Any], priority: Priority = Priority.VALIDATE) -> None:
        self._cell.ask.remote(message, priority)

    async def ended(self) -> BaseException | None:
        loop = asyncio.get_running_loop()
        give_up_at = 0.0
        while not self._stopped:
            asked_at = loop.time()
            try:
                cause: str | None = await self.call("ended")
            except ActorGone as gone:
                if not give_up_at or loop.time() - asked_at > _RESTART_POLL_S:  # it had been up again
                    give_up_at = loop.time() + _RESTART_TIMEOUT_S
                if loop.time() > give_up_at:
                    return gone
                await asyncio.sleep(_RESTART_POLL_S)
            except OSError as error:  # it came back and could not start
                return error
            else:
                return RoamfsError(cause) if cause else None
        return None

    async def stop(self) -> None:
        import ray

        self._stopped = True
        with contextlib.suppress(OSError):
            await asyncio.wait_for(self.call("stop"), _STOP_TIMEOUT_S)
        ray.kill(self._cell)

    async def call(self, method: str, *arguments: object) -> Any:
        import ray

        running = getattr(self._cell, method).remote(*arguments)
        try:
            result, error = await running
        except asyncio.CancelledError:
            ray.cancel(running)
            raise
        except (ray.exceptions.ActorDiedError, ray.exceptions.ActorUnavailableError):
            raise ActorGone(f"the {self._name}'s process ended before it answered") from None
        if error:
            raise error
        return result


class ActorProcess:
    """The Ray actor. Each method returns a result and an error, because Ray would wrap a raised one."""

    def __init__(
        self, name: str, make: Callable[[], Actor], supervision: Supervision, prepare_process: Callable[[], None]
    ) -> None:
        prepare_process()
        self._loop = uvloop.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name=name, daemon=True).start()
        self._starting = asyncio.run_coroutine_threadsafe(LocalHost().start(name, make, supervision), self._loop)

    async def ready(self) -> tuple[None, OSError | None]:
        return await self._run(lambda _: asyncio.sleep(0))

    async def ask(self, message: Message[Reply], priority: Priority) -> tuple[Reply | None, OSError | None]:
        return await self._run(lambda actor: actor.ask(message, priority))

    async def ended(self) -> tuple[str | None, OSError | None]:
        cause, error = await self._run(lambda actor: actor.ended())
        return (str(cause) or repr(cause) if cause else None), error

    async def stop(self) -> tuple[None, OSError | None]:
        return await self._run(lambda actor: actor.stop())

    async def _run(self, action: Callable[[Any], Coroutine[Any, Any, Result]]) -> tuple[Result | None, OSError | None]:
        try:
            actor = await asyncio.shield(asyncio.wrap_future(self._starting))
            return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(action(actor), self._loop)), None
        except OSError as error:
            return None, error
