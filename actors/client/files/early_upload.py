"""Sends the start of a big file while its end is still being written.

The server only stores the chunks: no version names them until the file is closed. The file may never be, so this is
done only where bytes cost nothing, and behind all else. Whatever it leaves out goes with the ordinary upload.
"""

import asyncio
import math
from typing import NoReturn

from roamfs.actors.client.config.options import Options
from roamfs.actors.client.config.policies import WRITEBACK
from roamfs.actors.client.connection.state import LinkState
from roamfs.actors.client.files.content import Content
from roamfs.actors.client.files.open_files import OpenFiles
from roamfs.actors.client.writeback.uploader import Upload, Uploader
from roamfs.actors.runtime.priority import Priority, Urgency
from roamfs.actors.runtime.waiting import run_all

_HEAD_START_S = 1
_STEP_CHUNKS = 80
_STEPS_AT_ONCE = 3
_PAUSE_AFTER_FAILURE_S = 10


class EarlyUpload:
    def __init__(self, files: OpenFiles, uploader: Uploader, link: LinkState, options: Options) -> None:
        self._files = files
        self._uploader = uploader
        self._link = link
        saves_bytes = options.metered or options.max_upload_bytes_per_s or WRITEBACK[options.writeback].delay_s
        self._is_allowed = not (saves_bytes or options.energy_weight)

    async def run(self) -> None:
        if self._is_allowed:
            await run_all(*(self._send_steps() for _ in range(_STEPS_AT_ONCE)))

    async def _send_steps(self) -> NoReturn:
        loop = asyncio.get_running_loop()
        sent_at_s = -math.inf
        while True:
            await self._files.spilled.until(self._waiting)
            if loop.time() - sent_at_s > _HEAD_START_S:  # a shorter write then has the processor to itself
                await asyncio.sleep(_HEAD_START_S)
            while content := self._waiting():
                step = [content.spilled.popleft() for _ in range(min(len(content.spilled), _STEP_CHUNKS))]
                try:
                    await self._uploader.send_chunks(step, Upload(Urgency(Priority.PREFETCH), self._link.generation))
                except OSError:  # the ordinary upload reports it
                    await asyncio.sleep(_PAUSE_AFTER_FAILURE_S)
                sent_at_s = loop.time()

    def _waiting(self) -> Content | None:
        if not self._link.is_lan:
            return None
        files = self._files.changing_shared()
        return next((file.content for file in files if file.content.spilled and not file.unlinked), None)
