"""The addresses in the environment, and sending to one of them through Apprise.

An address holds its password, so nothing here shows or logs any part of one.
"""

import logging
import os
import re
import warnings
from typing import Any

from shm_fusion.core.errors import InputError
from shm_fusion.ros import require_extra
from shm_fusion.ros.base.health import ERROR, OK, WARN

VARIABLE = "SHM_FUSION_ALARMS"
_BETWEEN_URLS = re.compile(r"[\s,]+(?=\w+://)")
_NOTIFY_TYPES = {OK: "info", WARN: "warning", ERROR: "failure"}


class Address:
    """One Apprise URL. `name` says which, and is safe to show."""

    def __init__(self, url: str, number: int) -> None:
        scheme = url.partition("://")[0].lower()
        self._is_mqtt = scheme in ("mqtt", "mqtts")
        # At MQTT's default of 0, a message into a dead link or a refused login counts as sent.
        if self._is_mqtt and not re.search(r"[?&]qos=", url):
            url += "&qos=1" if "?" in url else "?qos=1"
        self._url = url
        if not self._services():
            raise InputError(
                f"Address {number} in {VARIABLE} is not a whole Apprise URL, such as "
                "mqtt://HOST/TOPIC, json://HOST/PATH or mailtos://USER:PASSWORD@HOST?to=ADDRESS. "
                "It is not shown, since it may hold a password."
            )
        self.name = f"address {number} ({scheme})"

    def send(self, title: str, body: str, level: int) -> bool:
        """Whether the other end took it. Each try makes a new connection."""
        services = self._services()
        try:
            return bool(services.notify(body, title, _NOTIFY_TYPES[level], body_format="text"))
        finally:
            if self._is_mqtt:  # Apprise leaves the client's thread running, to send it again later
                services[0].client.disconnect()
                services[0].client.loop_stop()

    def _services(self) -> Any:
        import apprise

        return apprise.Apprise(self._url)


def addresses() -> list[Address]:
    """Those in the environment: one or more, between spaces or commas."""
    require_extra("--alarms", "apprise", "paho")
    urls = os.environ.get(VARIABLE, "").strip()
    if not urls:
        raise InputError(
            f"--alarms sends to the Apprise URLs in the environment variable {VARIABLE}, "
            "which is empty. Set it, for example to mqtt://HOST/TOPIC."
        )
    for library in ("apprise", "urllib3"):  # both quote addresses
        logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        logging.getLogger(library).propagate = False
        warnings.filterwarnings("ignore", module=library)
    return [Address(url, number) for number, url in enumerate(_BETWEEN_URLS.split(urls), 1)]
