"""The nodes still offer what a released graph recorded of itself."""

from pathlib import Path

import numpy as np
import pytest
from rosbags.highlevel import AnyReader

pytest.importorskip("shm_fusion.msg", reason="ROS 2 or the messages are absent")

from shm_fusion.ros.run import replay

RELEASE = Path(__file__).with_name("c8b951b")
RESULTS = {"/displacement", "/platform", "/modes", "/events"}
# Replay plays these nodes' part itself.
SOURCES = ("simulator", "vision", "recorder")


def recorded(name):
    """The bag's result topics with their types, its diagnostics' keys, and its result messages."""
    with AnyReader([RELEASE / name]) as bag:
        messages = {connection.topic: [] for connection in bag.connections}
        for connection, _, raw in bag.messages():
            if connection.topic in {*RESULTS, "/diagnostics"}:
                messages[connection.topic].append(bag.deserialize(raw, connection.msgtype))
        types = {(c.topic, c.msgtype) for c in bag.connections if c.topic in RESULTS}
    statuses = [status for message in messages["/diagnostics"] for status in message.status]
    keys = {(s.name, v.key) for s in statuses for v in s.values if not s.name.startswith(SOURCES)}
    return types, keys, messages


@pytest.mark.parametrize("name", ["frame", "gnss", "geophone", "uav", "beam"])
def test_topics_diagnostics_and_live_results_remain(name, tmp_path, monkeypatch):
    types, keys, services = set(), set(), set()

    def play_and_look(session, playback, lockstep, speed, play=replay._play):
        play(session, playback, lockstep, speed)
        for node in session.nodes:
            node.publish_diagnostics()
            for part, status in node.statuses.items():
                keys.update((f"{node.get_name()}: {part}", key) for key in status.values)
            inside = len(node.get_namespace())
            for publisher in node.publishers:
                kind = publisher.msg_type
                package = kind.__module__.partition(".")[0]
                types.add((publisher.topic_name[inside:], f"{package}/msg/{kind.__name__}"))
            services.update(service.service_name[inside:] for service in node.services)

    monkeypatch.setattr(replay, "_play", play_and_look)
    results = replay.replay(RELEASE / name, output=tmp_path / "out")
    old_types, old_keys, messages = recorded(name)
    assert old_types and old_keys
    assert old_types - types == old_keys - keys == set()
    assert ("/laser/zero" in services) or name != "uav"

    # The second half, since the start depends on which samples the live graph caught first.
    modal = name == "beam"
    old = messages["/modes" if modal else "/displacement"]
    old = old[len(old) // 2 :]
    time_s = [m.header.stamp.sec + m.header.stamp.nanosec / 1e9 for m in old]
    value, sigma = np.array(
        [
            (m.frequency[0], m.frequency_sigma[0]) if modal else (m.displacement[0], m.sigma[0])
            for m in old
        ]
    ).T
    table = next(iter(results.values())).tables["modes" if modal else "displacement"]
    column = "mode1.frequency" if modal else "displacement"
    now, now_sigma = (
        np.interp(time_s, table.time_s, table[c])
        for c in (column, f"{column}_sigma" if modal else "sigma")
    )
    assert np.nanpercentile(np.abs(now - value) / np.hypot(sigma, now_sigma), 90) < 1
