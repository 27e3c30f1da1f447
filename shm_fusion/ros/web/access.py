"""Where the page listens, and whose requests it takes."""

import hmac
import ipaddress
import os
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field

from shm_fusion.core.errors import InputError
from shm_fusion.ros import require_extra

VARIABLE = "SHM_FUSION_TOKEN"
_TOKEN = re.compile(r"[!-~]{16,}")  # too long to guess, and fit for a header
_HOST_AND_PORT = re.compile(r"(?:(?:\[([^]]+)\]|([^:]+)):)?([0-9]{1,5})")


@dataclass(frozen=True)
class Access:
    """Use `parse`."""

    host: str
    port: int
    token: str = field(default="", repr=False)

    @classmethod
    def parse(cls, address: str) -> "Access":
        """From `[HOST:]PORT`, with the environment's token."""
        require_extra("--web", "starlette", "uvicorn")
        found = _HOST_AND_PORT.fullmatch(address)
        if found is None or int(found[3]) > 65535:
            raise InputError(
                f"--web is {address!r}. Give PORT or HOST:PORT, such as 8080 or 0.0.0.0:8080."
            )
        host, token = found[1] or found[2] or "127.0.0.1", os.environ.get(VARIABLE, "")
        if (token or not _is_loopback(host)) and not _TOKEN.fullmatch(token):
            reason = "is too weak" if token else f"is needed, since others can reach {host}"
            raise InputError(
                f"The page's token {reason}. Set the environment variable {VARIABLE} to 16 or more "
                "ASCII characters without spaces, such as the output of `openssl rand -hex 12`."
            )
        return cls(host, int(found[3]), token)

    def listen(self) -> socket.socket:
        """A listening socket."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            cause = (error.strerror or str(error)).partition(" (while")[0]
            raise InputError(
                f"The page cannot listen on {self.host}:{self.port}: {cause}. Choose another "
                "port, or an address of this machine; 0.0.0.0 stands for all of them."
            ) from None

    def refusal(self, method: str, headers: Mapping[str, str]) -> tuple[int, str] | None:
        """The HTTP status and the reason, if a request for data or an action is not allowed."""
        if self.token:
            given = headers.get("authorization", "").encode(errors="replace")
            if not hmac.compare_digest(given, f"Bearer {self.token}".encode()):
                return 401, "The token is missing or wrong."
        else:
            host = headers.get("host", "")
            # Another site can point its own name at this machine, and is then "the same origin".
            if not _is_loopback(re.sub(r":[0-9]+$", "", host).strip("[]")):
                return 403, "Without a token, open the page as localhost or 127.0.0.1."
            if headers.get("origin", f"//{host}").partition("//")[2] != host:
                return 403, "Another site cannot use this page."
        # A browser sends this type from another site only with a consent that is never given.
        if method == "POST" and headers.get("content-type", "").split(";")[0] != "application/json":
            return 415, "Send it as application/json."
        return None


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
