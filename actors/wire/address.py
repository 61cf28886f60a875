"""`HOST:PORT`."""

import re
from typing import NamedTuple

from roamfs.storage.errors import Invalid

DEFAULT_PORT = 7700
_FORM = re.compile(r"(?:\[([0-9A-Za-z:.%]{2,64})\]|([0-9A-Za-z._-]{1,253})):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    @staticmethod
    def parse(text: str) -> "Address":
        match = _FORM.fullmatch(text.strip())
        if not match or int(match[3]) > 65535:
            raise Invalid(f"{text!r} is not an address; write HOST:PORT, such as 127.0.0.1:{DEFAULT_PORT}")
        return Address(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
