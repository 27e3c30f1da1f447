"""What an open page costs the UAV graph."""

import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from playwright.sync_api import Error, sync_playwright

from benchmarks.harness import Figure, Note
from benchmarks.uav_flight import Rehearsal

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
_ORDER = (False, True, True, False, False, True)  # so that a drifting machine favours neither


def run() -> Iterator[Figure | Note]:
    cores = {False: [], True: []}
    with tempfile.TemporaryDirectory() as folder:
        rehearsal = Rehearsal(Path(folder))
        for watched in _ORDER:
            if watched:
                with _open_page() as port:
                    cores[True].append(rehearsal.in_one_process("--web", str(port)).cores)
            else:
                cores[False].append(rehearsal.in_one_process().cores)
    without, with_page = (", ".join(f"{c:.3f}" for c in cores[key]) for key in (False, True))
    yield Figure(
        "Simulated UAV, `live` with recording: more processor time with the page open",
        float(100 * (np.mean(cores[True]) / np.mean(cores[False]) - 1)),
        "%",
        at_most=10,
        beside=f"cores without `--web`: {without}; with the page: {with_page}",
    )
    yield Note(
        "The flight is that of [Drivers](#drivers), flown three times each way, in turns. Chromium "
        "shows the page at a phone's size, with the trace and the camera's picture. The figure is "
        "the CPU time of all threads of `live`; the browser's own is not counted."
    )


@contextmanager
def _open_page():
    """Yields a port, and watches the page there from when it exists."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    ready, done, pictures = threading.Event(), threading.Event(), []

    def watch():
        with sync_playwright() as driver:
            path = shutil.which("chromium") or shutil.which("chromium-browser")
            chromium = driver.chromium.launch(executable_path=path, args=_OFFLINE)
            page = chromium.new_page(viewport={"width": 390, "height": 844})
            page.on("response", lambda r: r.ok and "camera.json" in r.url and pictures.append(r))
            ready.set()
            while not done.is_set():
                with suppress(Error):
                    if not page.url.startswith("http"):
                        page.goto(f"http://127.0.0.1:{port}/")
                time.sleep(1)
            page.wait_for_timeout(100)  # Playwright hands over its events only while it waits
            chromium.close()

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        assert ready.wait(120), "Chromium did not start"
        yield port
    finally:
        done.set()
        thread.join()
    assert len(pictures) > 30, "the page was not open throughout"
