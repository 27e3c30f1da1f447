"""What is an alarm and when it goes out, on a clock that the tests set."""

import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from shm_fusion.core.errors import InputError
from shm_fusion.ros.alarms.addresses import VARIABLE, addresses
from shm_fusion.ros.alarms.faults import FaultAlarms
from shm_fusion.ros.alarms.outbox import HEARTBEAT, Notice, Outbox
from shm_fusion.ros.base.health import ERROR, OK, WARN, Status


def delivered(changes, until_s, up=lambda now_s: True):
    """The time and the lines of each message, for alarms by their second."""
    messages = []

    def send(headline, body, level):
        messages.extend([(now_s, body.splitlines())] * up(now_s))
        return up(now_s)

    outbox = Outbox(send, interval_s=300)
    for now_s in range(until_s):
        if now_s in changes:
            outbox.put(changes[now_s])
        outbox.deliver(now_s)
    return messages


def over(subject="a", size=1.0):
    return Notice(subject, ERROR, "", f"{subject} over {size:g}", size)


def back(subject="a"):
    return Notice(subject, OK, "", f"{subject} back")


def test_bad_news_goes_at_once_and_good_news_after_the_interval():
    assert delivered({5: over(), 20: back(), 50: over("b"), 330: over(size=2)}, 1000) == [
        (5, ["a over 1"]),
        (50, ["b over 1"]),
        (305, ["a back"]),
        (330, ["a over 2"]),
    ]


@given(st.lists(st.integers(0, 1500), min_size=1, max_size=200, unique=True))
def test_a_chattering_limit_gives_two_messages_an_interval_and_ends_on_its_true_state(times_s):
    changes = {s: back() if k % 2 else over(size=s) for k, s in enumerate(sorted(times_s))}
    messages = delivered(changes, 1900)
    sent_s = np.array([now_s for now_s, _ in messages])
    assert (sent_s[2:] - sent_s[:-2] >= 300).all()
    assert messages[-1][1][-1] == changes[max(times_s)].text


def test_many_channels_share_a_few_messages():
    messages = delivered({s: over(f"t{s}") for s in range(50)}, 100)
    assert len(messages) == 6
    assert sum(len(lines) for _, lines in messages) == 50


def test_after_a_day_without_a_link_the_first_the_largest_and_the_last_arrive():
    changes = {
        s: back() if s % 20 else over(size=9 if s == 5000 else 1) for s in range(0, 86400, 10)
    }
    changes |= {s: Notice(HEARTBEAT, OK, "", f"running at {s}") for s in range(1, 86400, 3600)}
    changes[0] = over(size=0.5)
    ((now_s, lines),) = delivered(changes, 87000, up=lambda now_s: now_s >= 86400)
    assert now_s <= 86430
    assert (lines[0], lines[-2:]) == ("a over 0.5", ["a back", "running at 82801"])
    assert {"a over 9", "(8634 smaller changes are left out.)"} <= set(lines)


def test_a_limit_leads_a_message_that_it_shares_with_faults():
    messages = []
    outbox = Outbox(lambda *message: not messages.append(message), 300)
    outbox.put(Notice("camera", ERROR, "fault", "camera is silent"))
    outbox.put(over()._replace(headline="limit exceeded"))
    outbox.deliver(0)
    assert messages == [("limit exceeded", "a over 1\ncamera is silent", ERROR)]


def test_the_last_try_sends_what_the_rate_limit_holds():
    bodies = []
    outbox = Outbox(lambda headline, body, level: not bodies.append(body), 300)
    for now_s, alarm in enumerate([over(), back()]):
        outbox.put(alarm)
        outbox.deliver(now_s)
    assert bodies == ["a over 1"]
    outbox.deliver(2, last=True)
    assert bodies == ["a over 1", "a back"]


@pytest.mark.parametrize(
    ("part", "levels", "values", "expected"),
    [
        ("fusion: accel", [ERROR] * 9 + [OK] + [ERROR] * 9, {}, []),
        ("fusion: accel", [ERROR] * 30 + [WARN], {}, [(10, ERROR), (30, OK)]),
        ("fusion: filter", [WARN] * 100, {}, []),
        ("limits: filter", [ERROR] * 100, {"exceeded": 1}, []),
        ("limits: filter", [WARN] * 100, {"unknown": 1}, [(60, WARN)]),
        ("recorder: recording", [WARN] * 70 + [ERROR] * 20, {}, [(60, WARN), (80, ERROR)]),
        ("recorder: recording", [ERROR] * 20 + [WARN] * 5, {}, [(10, ERROR), (20, OK)]),
        ("alarms: address 1 (mqtt)", [ERROR] * 100, {}, []),
    ],
)
def test_only_a_fault_that_lasts_is_an_alarm(part, levels, values, expected):
    faults = FaultAlarms(delay_s=10)
    assert expected == [
        (now_s, alarm.level)
        for now_s, level in enumerate(levels)
        for alarm in faults.update({part: Status(level, "why", values)}, now_s, "noon")
    ]


@pytest.mark.parametrize("bad", ["mqqt://me:hunter2@127.0.0.1/x", "json://me:hunter2@"])
def test_a_wrong_address_is_refused_by_its_number_alone(bad, monkeypatch, caplog):
    pytest.importorskip("apprise")
    monkeypatch.setenv(VARIABLE, f"json://127.0.0.1:9/hook, {bad}")
    with caplog.at_level(logging.DEBUG), pytest.raises(InputError, match="Address 2 in") as error:
        addresses()
    assert "hunter2" not in f"{error.value} {caplog.text}"
    monkeypatch.delenv(VARIABLE)
    with pytest.raises(InputError, match=f"{VARIABLE}, which is empty"):
        addresses()
