"""Runs each actor in a named, detached Ray actor on a chosen node, which Ray restarts if its process dies.

Inside, it is an ordinary local actor on an event loop of its own. A laptop never imports this module.
"""

import asyncio
import contextlib
import importlib.util
import logging
import os
import socket
import textwrap
import threading
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any, TypeVar

import uvloop

from roamfs.actors.runtime.actor import Actor, ActorGone, Machine, Message, Reply, Supervision
from roamfs.actors.runtime.local_host import LocalHost
from roamfs.actors.runtime.priority import Priority
from roamfs.storage.errors import Invalid, RoamfsError, Unreachable

_RESTART_POLL_S = 0.5
_RESTART_TIMEOUT_S = 15
_CONNECT_S = 5
_START_TIMEOUT_S = 90
_STOP_TIMEOUT_S = 10
_LINGER_S = 1
HOST_LABEL = "roamfs-host"
_OBJECT_STORE_BYTES = 80 << 20  # Ray's least; file data never passes through it
# Actors' log lines reach the driver as they were written.
DRIVER_SETTINGS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DEDUP_LOGS": "0", "RAY_DISABLE_WORKER_LOG_PREFIX": "1"}
# The second part follows Ray's marker in pyproject.toml.
NO_RAY = "Ray is not installed; install roamfs on Python 3.11 to 3.14, on x86_64 or aarch64, where Ray comes with it"
Result = TypeVar("Result")


def has_ray() -> bool:
    """Without importing it, which must wait until its settings are made."""
    return importlib.util.find_spec("ray") is not None


def expect_ray(what: str) -> None:
    if not has_ray():
        raise Invalid(f"{what} cannot work, because {NO_RAY}")


@contextlib.contextmanager
def private_ray(home: Path, cpus: int = 1) -> Iterator[None]:
    """A one-machine Ray that talks to loopback only and ends with this block, or with this process."""
    home.mkdir(mode=0o700, exist_ok=True)
    # Without this file, Ray asks the cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    before = dict(os.environ)
    for inherited in ("RAY_ADDRESS", "RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"):
        os.environ.pop(inherited, None)
    os.environ.update(
        DRIVER_SETTINGS,
        HOME=str(home),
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
            num_cpus=cpus,
            object_store_memory=_OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
            _node_ip_address="127.0.0.1",
        )
        yield
    finally:
        ray.shutdown()
        os.environ.clear()
        os.environ.update(before)


def join_ray(address: str) -> None:
    """With the cluster's own token and settings."""
    os.environ.update(DRIVER_SETTINGS | os.environ)
    import ray

    try:
        ray.init(address=address, logging_level=logging.ERROR)
    except Exception as error:  # Ray raises many kinds
        cause = textwrap.shorten(str(error).strip().split(". ")[0] or type(error).__name__, 200)
        raise Invalid(
            f"cannot join Ray ({cause}); run `ray start` on this machine, and give both the same token"
        ) from None


def expect_head(address: tuple[str, int]) -> None:
    """Ray would take minutes to say that there is none."""
    try:
        socket.create_connection(address, _CONNECT_S).close()
    except (OSError, UnicodeError):
        raise Unreachable(f"no Ray head answers at {address}; run `ray start --head` there") from None


class RayHost:
    """Ray's own calls block while its head is away, so they are made in threads."""

    has_processes = True

    def __init__(self, namespace: str, prepare_process: Callable[[], None], *, is_lasting: bool = True) -> None:
        self._namespace = namespace
        self._prepare_process = prepare_process
        self._is_lasting = is_lasting  # else its actors end with this process, and are not restarted

    async def machines(self) -> list[Machine]:
        import ray

        home = ray.get_runtime_context().get_node_id()
        nodes = await _in_thread(ray.nodes)
        return [
            Machine(
                id=node["NodeID"],
                address=node["NodeManagerAddress"],
                name=node["NodeManagerHostname"],
                is_home=node["NodeID"] == home,
                public_host=node["Labels"].get(HOST_LABEL, ""),
                cores=max(round(node["Resources"].get("CPU", 1)), 1),
            )
            for node in nodes
            if node["Alive"]
        ]

    async def start(
        self,
        name: str,
        make: Callable[[], Actor],
        supervision: Supervision = Supervision(),
        machine: Machine | None = None,
    ) -> "RayActor":
        import ray
        from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

        node = machine.id if machine else ray.get_runtime_context().get_node_id()
        cell_class: Any = ray.remote(ActorProcess)
        chosen = cell_class.options(
            name=name,
            namespace=self._namespace,
            lifetime="detached" if self._is_lasting else None,
            get_if_exists=True,
            max_restarts=-1 if self._is_lasting else 0,
            num_cpus=0,  # a cluster that is full of other work must still start it
            scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False),
        )
        cell = await _in_thread(lambda: chosen.remote(name, make, supervision, self._prepare_process))
        actor = RayActor(name, cell)
        try:
            async with asyncio.timeout(_START_TIMEOUT_S):
                await actor.call("ready")
        except OSError as error:
            await _in_thread(lambda: ray.kill(cell))
            if isinstance(error, TimeoutError):
                raise ActorGone(f"the {name} did not start within {_START_TIMEOUT_S} s; see Ray's logs") from None
            raise
        return actor


async def _in_thread(call: Callable[[], Result]) -> Result:
    import ray

    try:
        return await asyncio.to_thread(call)
    except (ray.exceptions.RayError, ValueError) as error:
        raise ActorGone(f"Ray does not answer ({_last_line(error)})") from None


def _last_line(error: Exception) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[-1][:200]


class RayActor:
    def __init__(self, name: str, cell: Any) -> None:
        self._name = name
        self._cell = cell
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
        with contextlib.suppress(OSError):
            await _in_thread(lambda: ray.kill(self._cell))

    async def call(self, method: str, *arguments: object) -> Any:
        import ray

        running = getattr(self._cell, method).remote(*arguments)
        try:
            result, error = await running
        except asyncio.CancelledError:
            ray.cancel(running)
            raise
        except ray.exceptions.RayError as cause:
            if getattr(cause, "actor_init_failed", False) or "RaySystemError" in str(cause):
                advice = "install the same roamfs and Python on each node"
                raise ActorGone(f"the {self._name} cannot start ({_last_line(cause)}); {advice}") from None
            raise ActorGone(f"the process of {self._name} ended before it answered") from None
        if error:
            raise error
        return result


class ActorProcess:
    """The Ray actor. Each method returns a result and an error, because Ray would wrap a raised one."""

    def __init__(
        self, name: str, make: Callable[[], Actor], supervision: Supervision, prepare_process: Callable[[], None]
    ) -> None:
        import ray

        prepare_process()
        self._own_handle = ray.get_runtime_context().current_actor
        self._loop = uvloop.new_event_loop()
        threading.Thread(target=self._loop.run_forever, name=name, daemon=True).start()
        self._starting = asyncio.run_coroutine_threadsafe(LocalHost().start(name, make, supervision), self._loop)
        self._leaving = asyncio.run_coroutine_threadsafe(self._leave_once_ended(), self._loop)

    async def ready(self) -> tuple[None, OSError | None]:
        return await self._run(lambda _: asyncio.sleep(0))

    async def ask(self, message: Message[Reply], priority: Priority) -> tuple[Reply | None, OSError | None]:
        return await self._run(lambda actor: actor.ask(message, priority))

    async def ended(self) -> tuple[str | None, OSError | None]:
        cause, error = await self._run(lambda actor: actor.ended())
        return (str(cause) or repr(cause) if cause else None), error

    async def stop(self) -> tuple[None, OSError | None]:
        return await self._run(lambda actor: actor.stop())

    async def _leave_once_ended(self) -> None:
        """An actor that has stopped itself, or failed for good, frees its name."""
        import ray

        await self.ended()
        await asyncio.sleep(_LINGER_S)  # for the last answers
        ray.kill(self._own_handle)

    async def _run(self, action: Callable[[Any], Coroutine[Any, Any, Result]]) -> tuple[Result | None, OSError | None]:
        try:
            actor = await asyncio.shield(asyncio.wrap_future(self._starting))
            return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(action(actor), self._loop)), None
        except OSError as error:
            return None, error
