"""A simulated server that holds a workload's files, and laptops to use them, under virtual time."""

import asyncio
import contextlib
import shutil
from collections.abc import AsyncIterator, Mapping, Sequence

from roamfs.actors.client.config.config_file import options_from
from roamfs.actors.runtime.waiting import cancel_all, run_all
from roamfs.experiments import world
from roamfs.experiments.engine.contents import Contents
from roamfs.experiments.engine.experiment import Trial
from roamfs.experiments.engine.replay import ClientFiles, Files
from roamfs.experiments.engine.scenario import Part, Played, Shape, perform, snapshot_for
from roamfs.experiments.engine.snapshot import Snapshot
from roamfs.storage.access.traces import Step


class Stage:
    def __init__(self, trial: Trial) -> None:
        self.contents = Contents(trial.seed)
        self._trial = trial
        self._rng = trial.rng("machines")
        self._server = world.new_server(trial.root, self._rng)
        self.now = self._server.clock.monotonic

    @contextlib.asynccontextmanager
    async def laptop(
        self,
        name: str,
        shape: Shape | None = None,
        settings: Mapping[str, object] | None = None,
        cached: Sequence[bytes] = (),
    ) -> AsyncIterator[world.Laptop]:
        """With no shape, its link is as good as perfect."""
        network = self._server.link.network
        laptop = world.Laptop(self._trial.root / "laptops" / name, Shape().link(network), self._rng)
        laptop.options = options_from({"name": name, "prefetch": False})
        invite = self._server.invite()
        try:
            if cached:
                await laptop.start(invite)
                for path in cached:
                    await laptop.client.read_file(path)
                await laptop.stop()
            laptop.link = (shape or Shape()).link(network)
            laptop.options = options_from({"name": name, **(settings or {})})
            await laptop.start(None if cached else invite)
            yield laptop
        finally:
            await laptop.stop()
            shutil.rmtree(laptop.folder, ignore_errors=True)

    @contextlib.asynccontextmanager
    async def cast(self, parts: Sequence[Part]) -> AsyncIterator[list[world.Laptop]]:
        async with contextlib.AsyncExitStack() as running:
            starting = (self.laptop(part.name, part.shape, part.settings, part.cached) for part in parts)
            yield [await running.enter_async_context(one) for one in starting]

    async def play(
        self, parts: Sequence[Part], laptops: Sequence[world.Laptop], files: Sequence[Files] = ()
    ) -> list[Played]:
        async def act(part: Part, laptop: world.Laptop, own: Files) -> None:
            cutting = asyncio.create_task(part.shape.keep_cutting(laptop.link, self._trial.rng(part.name)))
            try:
                played[part.name] = await perform(own, part.programs, self.contents, self.now)
            finally:
                await cancel_all([cutting])

        played: dict[str, Played] = {}
        await run_all(*map(act, parts, laptops, files or [ClientFiles(laptop.client) for laptop in laptops]))
        return [played[part.name] for part in parts]

    @contextlib.asynccontextmanager
    async def holding(self, snapshot: Snapshot, groups: Sequence[bytes] = ()) -> AsyncIterator["Stage"]:
        """The files of each folder in `groups` make a group."""
        await self._server.start()
        try:
            async with self.laptop("filler", settings={"prefetch": False}) as filler:
                await fill(ClientFiles(filler.client), snapshot, self.contents)
                for number, folder in enumerate(groups):
                    await filler.client.add_to_group(f"g{number}", folder)
                await filler.client.sync()
            yield self
        finally:
            await self._server.stop()


async def fill(files: Files, snapshot: Snapshot, contents: Contents) -> None:
    for path, size_bytes in snapshot.items():
        if size_bytes is None:
            await files.do(Step("mkdir", path), b"")
        else:
            await files.do(Step("write", path, size_bytes), contents.initial(size_bytes))
    await files.sync()


async def simulate(
    trial: Trial, parts: Sequence[Part], files: Mapping[bytes, int] | None = None, groups: Sequence[bytes] = ()
) -> list[Played]:
    async with Stage(trial).holding(snapshot_for(parts, files), groups) as stage, stage.cast(parts) as laptops:
        return await stage.play(parts, laptops)
