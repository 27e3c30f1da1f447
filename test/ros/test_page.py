"""The station's page in a real browser, and the server behind it."""

import os
import socket
import threading
from contextlib import ExitStack, contextmanager
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from station_bench import Deck, request

from benchmarks.wire import until
from shm_fusion.core.errors import InputError
from shm_fusion.ros.base.health import ERROR, Status
from shm_fusion.ros.web.access import VARIABLE, Access

pytest.importorskip("uvicorn")
expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=30_000)

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
MARKUP = "<img src=x onerror=alert(1)>&amp;Süd"
TOKEN = "0123456789abcdef"


@contextmanager
def serving(session, **keys):
    """A deck and its page's node, running beside the test."""
    from shm_fusion.ros.nodes.web import WebNode

    deck = Deck(session, **keys)
    web = session.add(WebNode, rig=deck.rig, parameters={"web": "0"})
    thread = threading.Thread(target=session.spin)
    thread.start()
    try:
        yield deck, web.url
    finally:
        session.stopped.set()
        thread.join()


def status(url, **headers):
    return request(f"{url}status.json", **headers)[1]


@pytest.fixture
def direct():
    return True


@pytest.fixture
def phone(browser):
    with browser.new_context(**PHONE, device_scale_factor=2) as context:
        yield context.new_page()


def test_a_phone_shows_the_deck_its_alarm_and_then_their_age(session, phone):
    errors, hosts = [], set()
    phone.on("pageerror", lambda error: errors.append(error))
    phone.on("dialog", lambda dialog: errors.append(dialog) or dialog.dismiss())
    phone.on("request", lambda sent: hosts.add(sent.url.split("/")[2]))
    verdict, first, second = map(
        phone.locator, ("#verdict", ".reading >> nth=0", ".reading >> nth=1")
    )
    with serving(session, names=(MARKUP, "pier"), alarms={"station": MARKUP}) as (deck, url):
        deck.level_m = 0.0123
        phone.goto(url)
        expect(verdict).to_have_text("Within limits")
        expect(first).to_have_text(f"{MARKUP}12.30 ± 0.40 mm")
        expect(phone.locator("#disk")).to_contain_text("B free. Not recording.")
        assert {(21, 88, 176), (181, 207, 240)} <= chart_colours(phone)  # the line and its band

        deck.sigma_m = 0.2
        expect(verdict).to_have_text("Limits unknown")
        deck.level_m, deck.sigma_m, deck.lost = -0.2, 4e-4, ("pier",)
        deck.sensor = Status(ERROR, MARKUP)
        expect(verdict).to_have_text("Limit exceeded")
        expect(phone.locator("#events")).to_contain_text(f"{MARKUP} is -200.00 ± 0.4 mm, over the")
        expect(phone.locator("#parts li >> nth=0")).to_have_text(f"errorfusion: accel{MARKUP}")
        expect(second).to_contain_text("lost:")
        assert phone.title() == MARKUP
        assert phone.evaluate("document.documentElement.scrollWidth") == 360

        deck.level_m, deck.lost = 0.0, ()
        expect(verdict).to_have_text("Within limits")
        deck.level_m = None
        expect(first).to_contain_text("s old")
        expect(verdict).to_have_text("Limits unknown")
        deck.level_m = 0.0
        expect(first).not_to_contain_text("old")
        expect(verdict).to_have_text("Within limits")
        phone.context.set_offline(True)
        expect(verdict).to_have_text("No contact: state unknown")
        expect(first).to_contain_text("s old")
        phone.context.set_offline(False)
        expect(verdict).to_have_text("Within limits")
    assert not errors
    assert hosts == {url.split("/")[2]}


def test_a_desktop_shows_modes_as_they_are_found_and_lost(session, browser):
    from shm_fusion.msg import ModalState

    with serving(session, modal={"frequencies": []}) as (deck, url), browser.new_page() as page:
        page.goto(url)
        expect(page.locator("#modes")).to_have_text("No mode found yet.")
        publisher = deck.node.advertise(ModalState, "modes")
        for valid in ([True], [True, True], [True, False]):
            count, message = len(valid), ModalState(valid=valid, amplitude_unit="m")
            message.header.stamp = deck.node.get_clock().now().to_msg()
            message.name, message.frequency = ["mode1", "mode2"][:count], [2.0, 5.5][:count]
            message.frequency_sigma = message.amplitude = [0.012] * count
            message.amplitude_sigma = [0.001] * count
            publisher.publish(message)
        first, second = (page.locator(f"#modes .reading >> nth={k}") for k in (0, 1))
        expect(first).to_contain_text("mode112.0 ± 1.0 mm2.000 ± 0.012 Hz")
        expect(second).to_contain_text("5.500 ± 0.012 Hzlost:")


def chart_colours(page):
    script = "c => Array.from(c.getContext('2d').getImageData(c.width - 30, 0, 16, c.height).data)"
    page.wait_for_timeout(1500)
    levels = page.locator("#chart").evaluate(script)
    return set(zip(levels[::4], levels[1::4], levels[2::4], strict=True))


def test_the_status_gives_the_age_by_the_stamp_and_no_verdict_from_a_dead_node(session):
    with serving(session) as (deck, url):
        deck.level_m, deck.late_s = 0.05, 20
        until(lambda: status(url)["limits"]["state"] == "within")
        until(lambda: status(url)["displacement"][0]["displacement_m"] == 0.05)
        (row,) = status(url)["displacement"]
        assert (row["name"], row["sigma_m"], row["state"]) == ("midspan", 4e-4, "old")
        assert 20 <= row["age_s"] < 25
        deck.limits.ending.set()  # which stops its timers
        until(lambda: status(url)["limits"]["state"] == "unknown")
        assert status(url)["health"] == "error"


def test_the_trace_keeps_each_peak_of_a_fast_signal(ros):
    from shm_fusion.msg import Displacement

    from shm_fusion.ros.base import encode
    from shm_fusion.ros.web.readings import RecentDisplacements

    kept, message = RecentDisplacements(), Displacement(name=["a"], valid=[True], sigma=[1e-4])
    for k in range(4000):
        message.header.stamp, message.displacement = encode.time(k * 10**7), [float(k == 3502)]
        kept.add(message)
    trace = kept.trace("", 0)
    assert len(trace["steps"]) == 600
    assert kept.trace(trace["epoch"], 700)["steps"][0] == (700, [(0, 1, 1e-4)])
    message.reset_count = 1  # a new zero
    kept.add(message)
    assert len(kept.trace(trace["epoch"], 900)["steps"]) == 1


def test_a_token_locks_the_data_and_the_buttons(session, phone, monkeypatch):
    monkeypatch.setenv(VARIABLE, TOKEN)
    with serving(session) as (deck, url):
        for path, body in {"status.json": None, "camera.json": None, "zero": {}}.items():
            assert request(url + path, body)[0] == 401
            assert request(url + path, body, Authorization=f"Bearer {TOKEN[:-1]}é")[0] == 401
        assert "health" in status(url, Authorization=f"Bearer {TOKEN}", Host="bridge7:8080")
        phone.goto(f"{url}#token=wrong")
        expect(phone.locator("#login-note")).to_have_text("That token is wrong.")
        phone.fill("#token", TOKEN)
        phone.tap("#login button")
        expect(phone.locator("#verdict")).to_have_text("Within limits")
        phone.reload()
        phone.once("dialog", lambda dialog: dialog.dismiss())
        phone.tap("#zero")
        phone.once("dialog", lambda dialog: dialog.accept())
        phone.tap("#zero")
        expect(phone.locator("#zero-note")).to_have_text("Keep it still.")
    assert (deck.zeros, phone.url) == (1, url)


def test_another_site_can_neither_read_nor_press(session, browser, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        serving(session) as (deck, url),
        HTTPServer(("127.0.0.1", 0), SimpleHTTPRequestHandler) as site,
        browser.new_page() as page,
    ):
        (tmp_path / "index.html").write_text(
            f'<iframe src="{url}"></iframe><form action="{url}zero" method="post"></form>'
        )
        threading.Thread(target=site.serve_forever, args=[0.1], daemon=True).start()
        until(lambda: request(f"{url}zero", {})[0] == 200)
        page.goto(f"http://127.0.0.1:{site.server_port}/")
        assert not page.frames[1].locator("#zero").count()
        tries = """url => Promise.allSettled([
            fetch(url + "status.json"),
            fetch(url + "zero", {method: "POST", headers: {"Content-Type": "application/json"}}),
            fetch(url + "zero", {method: "POST", mode: "no-cors", body: "{}"}),
        ]).then(all => all.map(one => one.status))"""
        assert page.evaluate(tries, url)[:2] == ["rejected", "rejected"]
        page.evaluate("document.forms[0].submit()")
        expect(page.locator("body")).to_contain_text("Another site cannot use this page.")
        site.shutdown()
        assert request(f"{url}zero", {}, Host="rebound.example")[0] == 403
        assert request(f"{url}zero", {}, **{"Content-Type": "text/plain"})[0] == 415
        for body in (b"[]", b"\xff", b"[" * 50_000, b" " * 70_000):
            assert request(f"{url}zero", body)[0] == 400
    assert deck.zeros == 1


def test_stuck_browsers_hold_up_nothing_and_use_up_no_files(session):
    from shm_fusion.ros.web.server import MOST_CONNECTIONS

    with serving(session) as (deck, url), ExitStack() as stuck:
        files = len(os.listdir("/proc/self/fd"))
        address = "127.0.0.1", int(url.rstrip("/").rpartition(":")[2])
        for k in range(200):  # half never finish their request, and one never reads its answers
            peer = stuck.enter_context(socket.create_connection(address))
            peer.sendall(b"GET /status.json HTTP/1.1\r\n" * (k % 2))
        peer = stuck.enter_context(socket.create_connection(address))
        peer.sendall(b"GET /page.js HTTP/1.1\r\nHost: localhost\r\n\r\n" * 1000)
        deck.level_m = 0.2
        until(lambda: status(url)["limits"]["state"] == "exceeded")
        assert len(os.listdir("/proc/self/fd")) - files - 201 <= MOST_CONNECTIONS + 5


@pytest.mark.parametrize(
    ("address", "token", "outcome"),
    [
        ("8080", "", "127.0.0.1"),
        ("localhost:8080", "", "localhost"),
        ("[::1]:8080", "", "::1"),
        ("0.0.0.0:8080", TOKEN, "0.0.0.0"),
        ("0.0.0.0:8080", "", "token is needed"),
        ("[::]:8080", "", "token is needed"),
        ("localhost.example:8080", "", "token is needed"),
        ("0.0.0.0:8080", "hunter2", "token is too weak"),
        (":8080", "", "Give PORT or HOST:PORT"),
        ("70000", "", "Give PORT or HOST:PORT"),
    ],
)
def test_only_loopback_needs_no_token(address, token, outcome, monkeypatch):
    monkeypatch.setenv(VARIABLE, token)
    try:
        assert Access.parse(address) == Access(outcome, 8080, token)  # it opens no socket
    except InputError as error:
        assert outcome in str(error)


def test_a_port_in_use_is_named():
    with (
        Access("127.0.0.1", 0).listen() as first,
        pytest.raises(InputError, match="already in use"),
    ):
        Access(*first.getsockname()).listen()
