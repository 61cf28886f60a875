"""`serve --folder`: keeps a bridge running beside the server, in a process of its own."""

import asyncio
import contextlib
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from roamfs.actors.runtime.environment import Environment
from roamfs.actors.server.auth.identity import make_invite
from roamfs.actors.server.placement import commands
from roamfs.actors.wire.address import Address
from roamfs.ops.control import admin_client
from roamfs.ops.daemons.bridge import check_folder
from roamfs.ops.states import default_paths
from roamfs.ops.terminal.logs import LogSettings
from roamfs.storage.logs import get_logger
from roamfs.storage.volume.data_folder import FIRST_VOLUME, DataFolder

_POLL_S = 0.1
_RESTART_S = 10
_STOP_S = 10
log = get_logger()


@contextlib.contextmanager
def bridging(data: Path, folder: Path, logs: LogSettings) -> Iterator[None]:
    def supervise() -> None:
        while not stopping.wait(_POLL_S):
            invite = _invite(DataFolder(data))
            if invite:
                with subprocess.Popen(command, stdin=subprocess.PIPE, text=True) as child:
                    children[:] = [child]
                    child.communicate(invite)
                if not stopping.wait(_POLL_S * 10):  # Ctrl-C reaches both at once
                    log.warning("the bridge has ended; starting it again", status=child.returncode)
                stopping.wait(_RESTART_S)

    state = default_paths.state_of_bridge(folder)
    check_folder(folder, data, state)
    command = [sys.executable, "-m", "roamfs.ops", "bridge", "-", str(folder)]
    command += ["--state", str(state), "--name", "folder", "--of-server"]
    command += ["--log-format", logs.format, "--log-level", logs.level]
    stopping = threading.Event()
    children = list[subprocess.Popen[str]]()
    thread = threading.Thread(target=supervise, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        for child in children:
            child.terminate()
        thread.join(_STOP_S)


def _invite(data: DataFolder) -> str | None:
    """Once the server is up. A bridge that has joined before takes only the address from it."""
    with contextlib.suppress(OSError):
        server = admin_client.RunningServer(data.path)
        overview = asyncio.run(server.ask(commands.Survey(is_fresh=False)))
        if overview.address:
            address = Address.parse(overview.address).from_here()
            return make_invite(data, FIRST_VOLUME, address=address, env=Environment()).line()
    return None
