"""A topic's status counts the faults of its stamps as the estimators do."""

from collections import Counter

import numpy as np
import pytest

from shm_fusion.core.stamps import Rows, StampValidator
from shm_fusion.ros.base.topic_stamps import TopicStamps

STEP_NS = 10**7


def counted(stamp_ns, per_message=1, pause_s=0.0):
    stamps, values = TopicStamps(), np.arange(len(stamp_ns), dtype=float)[:, None]
    stamps.longest_pause_s = pause_s
    for row in range(0, len(stamp_ns), per_message):
        stamps.add(stamp_ns[row : row + per_message], values[row : row + per_message])
    return stamps.counts()


@pytest.mark.parametrize("per_message", [1, 7])
def test_each_fault_is_counted_as_by_an_estimator(per_message):
    steps = np.r_[0:100, 99, 100:200, 201, 200, 202:300, 10**7, 300:400, 407:900, 100:600]
    stamp_ns = 10**18 + STEP_NS * steps
    faults = {"duplicate": 1, "late": 1, "stray": 1, "gaps": 1, "clock_jumps": 1}
    assert counted(stamp_ns, per_message) == {"dropped": 8, **faults}  # 7, and the late one
    counts = Counter()
    StampValidator(counts, "a").admit("a", Rows(stamp_ns, np.arange(len(steps))[:, None] * 1.0))
    assert [counts[f"a.{k}"] for k in ("duplicates", *list(faults)[1:])] == [1] * 5


def test_a_long_step_drops_samples_only_if_the_topic_was_silent():
    stamp_ns = STEP_NS * np.r_[1:51, 2051:2201]
    assert counted(stamp_ns, pause_s=20)["dropped"] == 2000
    assert (counted(stamp_ns)["dropped"], counted(stamp_ns)["gaps"]) == (0, 1)


def test_late_and_repeated_frames_are_known_at_once_and_a_jump_loses_none():
    stamps, steps = TopicStamps(), [*range(900, 920), 921, 920, 921, *range(1, 100)]
    passed = []
    for frame, step in enumerate(steps):
        stamps.add(np.array([step * STEP_NS]), np.array([[float(frame)]]))
        passed.append(stamps.judge())
    assert [step for step, ok in zip(steps, passed, strict=True) if not ok] == [920, 921]
