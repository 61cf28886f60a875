"""Copies of a laptop's state folder, taken at any instant: put back later, or used on a second machine."""

import shutil
from pathlib import Path

from roamfs.experiments.simulator.oracle import Version
from roamfs.experiments.simulator.user import User
from roamfs.experiments.world import copy_folder


class StateCopy:
    def __init__(self, user: User, folder: Path) -> None:
        self.folder = folder
        self._user = user
        self._unconfirmed: set[Version] = set(user.witness.unconfirmed)
        shutil.rmtree(folder, ignore_errors=True)
        copy_folder(user.laptop.folder, folder)

    async def put_back(self) -> None:
        """The laptop is left ready to start. What it has not sent since the copy goes with the folder."""
        laptop = self._user.laptop
        await laptop.crash()
        self._user.note_death(power_loss=False)
        self._user.witness.note_rollback(self._unconfirmed)
        laptop.replace_folder(self.folder)
