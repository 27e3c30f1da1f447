"""What an open page costs the UAV graph."""

import shutil
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from playwright.sync_api import Error, sync_playwright

from benchmarks.harness import Figure, Note
from benchmarks.uav_flight import Rehearsal

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
_FLIGHTS = 3
_LEAST_RESULTS = 870  # nine tenths of the laser's samples after the rest


def run() -> Iterator[Figure | Note]:
    cores = []
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        plain = Rehearsal(Path(one))
        watched = plain.twin(Path(other, "watched"))
        for _ in range(_FLIGHTS):
            with _open_page() as port, ThreadPoolExecutor(2) as pool:
                without = pool.submit(plain.in_one_process)
                with_page = pool.submit(watched.in_one_process, "--web", str(port))
                loads = without.result(), with_page.result()
            # A graph that has no time for all its frames would seem cheap.
            assert min(len(load.latency_s) for load in loads) > _LEAST_RESULTS, (
                "the machine is busy"
            )
            cores.append([load.cores for load in loads])
    without, with_page = np.mean(cores, axis=0)
    yield Figure(
        "Simulated UAV, `live` with recording: more processor time with the page open",
        float(100 * (with_page / without - 1)),
        "%",
        at_most=10,
        beside="cores without `--web`, then with the page: "
        + "; ".join(f"{a:.3f}, {b:.3f}" for a, b in cores),
    )
    yield Note(
        "The flight is that of [Drivers](#drivers). Both graphs fly it at the same time, three "
        "times, since the machine's speed changes between runs by more than the page costs. "
        "Chromium shows the page at a phone's size, with the trace and the camera's picture. The "
        "figure is the CPU time of all threads of `live`; the browser's own is not counted."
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
