"""Alarms from running nodes to a real MQTT broker and an HTTP server."""

import re
import shutil
import threading
import time
from datetime import datetime, timezone
from pathlib import Path

import pytest
from station_bench import Deck, free_port, mosquitto, mqtt_subscriber, webhook

from benchmarks.node_processes import Processes
from benchmarks.wire import until
from shm_fusion.core.errors import InputError
from shm_fusion.ros.alarms.addresses import VARIABLE, addresses
from shm_fusion.ros.base.health import ERROR, OK, Status

pytest.importorskip("apprise")

CONFIG = Path(__file__).parents[2] / "config"
QUICK = {"station": "Bridge 7", "delay": 0.5, "interval": 0.5}


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def add_alarms(session, deck, **parameters):
    from shm_fusion.ros.nodes.alarms import AlarmsNode

    return session.add(AlarmsNode, rig=deck.rig, parameters=parameters)


def test_events_arrive_once_at_a_broker_and_a_server_also_after_these_were_down(
    session, tmp_path, monkeypatch
):
    mqtt, http, payloads, posts = free_port(), free_port(), [], []
    monkeypatch.setenv(VARIABLE, f"mqtt://127.0.0.1:{mqtt}/bridge/7 json://127.0.0.1:{http}/hook")
    deck = Deck(session, alarms=QUICK)
    alarms = add_alarms(session, deck)

    def levels():
        return [status.level for name, status in alarms.statuses.items() if "address" in name]

    with mosquitto(mqtt, tmp_path), mqtt_subscriber(mqtt, payloads), webhook(http, posts):
        deck.level_m, sunk_s = -0.2, time.time()
        session.until(lambda: payloads and posts)
    assert (posts[0]["title"], posts[0]["type"]) == ("Bridge 7: limit exceeded", "failure")
    text = r"Displacement of midspan is -200.00 ± 0.4 mm, over the limit of 150 mm, at (.*) UTC\."
    when = datetime.fromisoformat(re.fullmatch(text, posts[0]["message"])[1])
    assert sunk_s - 1 <= when.replace(tzinfo=timezone.utc).timestamp() <= time.time()
    assert payloads[0].splitlines() == [posts[0]["title"], posts[0]["message"]]

    deck.level_m = -0.01
    session.until(lambda: levels() == [ERROR, ERROR])
    with mosquitto(mqtt, tmp_path), mqtt_subscriber(mqtt, payloads), webhook(http, posts):
        session.until(lambda: levels() == [OK, OK] and len(payloads) > 1)
    assert len(payloads) == len(posts) == 2
    for text in (payloads[1], posts[1]["message"]):
        assert re.search(r"is back to -10.00 .* Its peak: -200.00 mm", text)
    assert not [thread for thread in threading.enumerate() if "paho" in thread.name]


def test_a_broker_that_refuses_the_login_has_not_taken_the_alarm(tmp_path, monkeypatch):
    port = free_port()
    monkeypatch.setenv(VARIABLE, f"mqtt://me:wrong@127.0.0.1:{port}/bridge/7?rto=1")
    with mosquitto(port, tmp_path, anonymous=False):
        assert not addresses()[0].send("title", "body", ERROR)


def test_a_silent_sensor_a_dead_recorder_and_the_heartbeat_are_told(session, monkeypatch, tmp_path):
    from shm_fusion.ros.nodes.recorder import RecorderNode

    port, posts = free_port(), []
    monkeypatch.setenv(VARIABLE, f"json://127.0.0.1:{port}")
    deck = Deck(session, alarms={**QUICK, "heartbeat": 2})
    recorder = session.add(RecorderNode, rig=deck.rig, parameters={"record": str(tmp_path / "bag")})
    add_alarms(session, deck, recorded=True)

    def told(pattern):
        session.until(lambda: any(re.search(pattern, post["message"]) for post in posts))

    with webhook(port, posts):
        told(r"Running at .* UTC\.\n(.*\n)*limits: filter: within limits")
        session.end(recorder)
        deck.sensor, healthy = Status(ERROR, "silent for 3 s"), deck.sensor
        told("fusion: accel: silent for 3 s, at")
        deck.sensor = healthy
        told("fusion: accel works again")
        told("recorder: recording: no report from its node")


def test_simulated_time_sends_nothing(session, monkeypatch):
    monkeypatch.setenv(VARIABLE, f"json://127.0.0.1:{free_port()}")
    with pytest.raises(InputError, match="A replay sends no alarms"):
        add_alarms(session, Deck(session), use_sim_time=True)


def test_live_leaves_no_secret_behind_and_its_bag_sends_nothing(ros, cli, tmp_path, monkeypatch):
    port, dead, posts = free_port(), free_port(), []
    urls = f"json://me:hunter2@127.0.0.1:{port}/s3cret,mqtt://me:hunter2@127.0.0.1:{dead}/s3cret"
    environment = {VARIABLE: urls, "SHM_FUSION_TOKEN": "hunter2" * 3, "ROS_DOMAIN_ID": "231"}
    for name, value in {**environment, "ROS_LOG_DIR": str(tmp_path / "log")}.items():
        monkeypatch.setenv(name, value)
    rig = Path(shutil.copy(CONFIG / "gnss.yaml", tmp_path))
    options = ["--set", "limits.displacement=1e-3", "--simulate", "gnss", "--web", "0", "--alarms"]
    with webhook(port, posts), Processes(rig) as nodes:
        nodes.start_live(*options, "--record", tmp_path / "bag", "-o", tmp_path / "results")
        until(lambda: nodes.check() or any("limit exceeded" in p["title"] for p in posts), 200)
        nodes.stop()
        assert "(simulated)" in posts[0]["title"]
        assert "never reached address 2 (mqtt)" in (tmp_path / "live.log").read_text()
        posts.clear()
        replayed = cli("replay", "bag", "-o", "replayed")
        assert "was exceeded" in (tmp_path / "replayed" / "report.html").read_text()
        stored = cli("live", "--rig", "bag/rig.yaml", "--simulate", "gnss", "--duration", 0.5)
        assert "no alarm is sent without --alarms" in stored.stderr
    assert not posts

    from shm_fusion.io.bag.reader import open_bag

    with open_bag(tmp_path / "bag") as bag:  # its files are compressed
        left = [repr(bag.decode(message)) for message in bag.messages(["/diagnostics"])]
    assert any("address 2 (mqtt)" in text for text in left)
    left += [path.read_text("latin-1") for path in tmp_path.rglob("*") if path.is_file()]
    left += [done.stdout + done.stderr for done in (replayed, stored)]
    assert not re.search(f"hunter2|s3cret|127.0.0.1:{dead}", "".join(left))
