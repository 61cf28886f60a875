"""`HOST:PORT`."""

import re
from typing import NamedTuple

from roamfs.storage.errors import Invalid

DEFAULT_PORT = 7700
_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_LABEL = "[0-9A-Za-z_:%-]{1,63}"  # with any other length, looking the host up raises no OSError but a UnicodeError
_HOST = re.compile(rf"{_LABEL}(?:\.{_LABEL})*\.?")
_FORM = re.compile(r"(?:\[([0-9A-Za-z:.%]{2,64})\]|([0-9A-Za-z._-]{1,253})):([0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    @staticmethod
    def parse(text: str) -> "Address":
        match = _FORM.fullmatch(text.strip())
        if match and (address := Address(match[1] or match[2], int(match[3]))).is_well_formed:
            return address
        raise Invalid(f"{text[:80]!r} is not an address; write HOST:PORT, such as 127.0.0.1:{DEFAULT_PORT}")

    @property
    def is_well_formed(self) -> bool:
        return bool(_FORM.fullmatch(str(self)) and _HOST.fullmatch(self.host)) and self.port <= 65535

    @property
    def is_wildcard(self) -> bool:
        return self.host in _LOOPBACK_OF

    @property
    def is_loopback(self) -> bool:
        return self.host in ("::1", "localhost") or self.host.startswith("127.")

    def from_here(self) -> "Address":
        """Where this machine finds what listens there."""
        return Address(_LOOPBACK_OF.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
