"""The stamp validator, alone: each fault's outcome, whatever the chunks."""

from collections import Counter

import numpy as np
import pytest

from shm_fusion import InputError, Series
from shm_fusion.core.buffer import Buffer
from shm_fusion.core.stamps import Rows, StampValidator, in_order

EPOCH_NS = 1_700_000_000 * 10**9
ROW = np.arange(3000)
TRUE_NS = EPOCH_NS + ROW * 10**7


def moved(rows, by_s):
    stamp_ns = TRUE_NS.copy()
    stamp_ns[rows] += round(by_s * 1e9)
    return stamp_ns, ROW


def picked(rows):
    return TRUE_NS[rows], ROW[rows]


def series(stamp_ns, row):
    return Series(stamp_ns, row[:, None].astype(float), ("x",), ("m",), label="x.csv")


def live(stamp_ns, row, chunk):
    counts = Counter()
    stamps, values = StampValidator(counts, "x"), row[:, None].astype(float)
    cuts = (slice(i, i + chunk) for i in range(0, len(row), chunk))
    parts = [stamps.admit("x", Rows(stamp_ns[cut], values[cut])) for cut in cuts]
    parts += [rows for _, rows in stamps.flush()]
    steady_ns = np.concatenate([part.stamp_ns for part in parts])
    return steady_ns, np.concatenate([part.values[:, 0] for part in parts]), +counts, stamps


# The input, the counts, and how many rows hindsight keeps.
CASES = {
    "clean": (picked(ROW), {}, 3000),
    "one stamp ahead": (moved([900], 1000), {"stray": 1}, 2999),
    "one stamp at zero": (moved([900], -1.7e9), {"stray": 1}, 2999),
    "the first ahead": (moved([0], 1200), {"stray": 1}, 2999),
    "the first at zero": (moved([0], -1.7e9), {"stray": 1}, 2999),
    "the last ahead": (moved([2999], 1000), {"stray": 1}, 2999),
    "a batch ahead": (moved(slice(900, 950), 1000), {"stray": 50, "gaps": 1}, 2950),
    "a batch behind": (moved(slice(900, 950), -1000), {"stray": 50, "gaps": 1}, 2950),
    "a jump back": (moved(slice(900, None), -7), {"clock_jumps": 1}, 3000),
    "a small jump back": (moved(slice(900, None), -0.303), {"clock_jumps": 1}, 3000),
    "a reset": (moved(slice(900, None), -1.7e9), {"clock_jumps": 1}, 3000),
    "an outage": (picked(np.r_[:900, 1500:3000]), {"gaps": 1}, 2400),
    "a swap": (picked(np.r_[:900, 901, 900, 902:3000]), {"late": 1}, 3000),
    "a late block": (
        picked(np.r_[:900, 1000:1400, 900:1000, 1400:3000]),
        {"late": 100, "gaps": 1},
        3000,
    ),
    "a block sent twice": (picked(np.r_[:900, 500:3000]), {"duplicates": 400}, 3000),
    "a row sent twice": (picked(np.r_[:900, 899:3000]), {"duplicates": 1}, 3000),
}


@pytest.mark.parametrize("case", CASES)
def test_each_fault_has_one_outcome(case):
    given, faults, kept = CASES[case]
    counts = Counter()
    whole = in_order({"x": series(*given)}, counts)["x"]
    assert +counts == {f"x.{fault}": count for fault, count in faults.items()}
    assert len(whole) == kept
    assert np.array_equal(whole.stamp_ns, TRUE_NS[whole.values[:, 0].astype(int)])
    for chunk in (1, 7, 5000):
        steady_ns, row, live_counts, _ = live(*given, chunk)
        assert live_counts.pop("x.too_late", 0) == faults.get("late", 0) == kept - len(row)
        assert live_counts == +counts
        assert np.array_equal(steady_ns, TRUE_NS[row.astype(int)])
        assert (np.diff(steady_ns) > 0).all()


def test_estimates_can_be_put_back_on_the_sensors_clock():
    stamp_ns, row = moved(slice(900, None), -7)
    steady_ns, _, _, stamps = live(stamp_ns, row, 10)
    assert np.array_equal(stamps.as_stamped(steady_ns), stamp_ns)


def test_sensors_that_jump_together_stay_together():
    stamp_ns, row = moved(slice(900, None), -7)
    slow = np.r_[0:900:10, 920:3000:10]  # it loses two rows at the jump
    found = in_order(
        {"slow": series(stamp_ns[slow], row[slow]), "fast": series(stamp_ns, row)}, Counter()
    )
    assert np.array_equal(found["slow"].stamp_ns, TRUE_NS[slow])


def test_a_clock_that_runs_ahead_for_a_while_comes_back_to_the_others():
    stamp_ns, row = moved(slice(900, 1400), 100)
    whole = in_order({"x": series(stamp_ns, row), "y": series(*picked(ROW))}, Counter())
    assert np.array_equal(whole["x"].stamp_ns, TRUE_NS)
    assert np.array_equal(whole["y"].stamp_ns, TRUE_NS)
    stamps, values = StampValidator(Counter(), "y"), ROW[:, None].astype(float)
    for rows in (slice(i, i + 10) for i in ROW[::10]):
        x = stamps.admit("x", Rows(stamp_ns[rows], values[rows])).stamp_ns
        y = stamps.admit("y", Rows(TRUE_NS[rows], values[rows])).stamp_ns
    assert np.array_equal(x, y)
    assert np.array_equal(stamps.as_stamped(y), TRUE_NS[-10:])


def test_the_end_of_an_outage_is_not_held_back_while_another_sensor_runs():
    stamps, values = StampValidator(Counter(), "fast"), ROW[:, None].astype(float)
    stamps.admit("slow", Rows(TRUE_NS[:200:10], values[:200:10]))
    stamps.admit("fast", Rows(TRUE_NS[:2000], values[:2000]))
    assert len(stamps.admit("slow", Rows(TRUE_NS[1990:1991], values[:1])).stamp_ns) == 1


@pytest.mark.parametrize("order", [ROW[::-1], np.random.default_rng(0).permutation(3000)])
def test_a_file_in_another_order_is_sorted(order):
    assert np.array_equal(in_order({"x": series(*picked(order))}, Counter())["x"].stamp_ns, TRUE_NS)


def test_a_coarse_clock_is_refused():
    with pytest.raises(InputError, match=r"too coarse.*x\.rate"):
        in_order({"x": series(TRUE_NS // 10**8 * 10**8, ROW)}, Counter())


def test_a_buffer_keeps_its_rows_in_order_as_it_grows():
    buffer = Buffer(1)
    for start in range(0, 3000, 100):
        for part, add in ((ROW[1::2], buffer.append), (ROW[::2][::-1], buffer.insert)):
            rows = part[(part >= start) & (part < start + 100)]
            add(TRUE_NS[rows], rows[:, None], EPOCH_NS)
        buffer.drop(len(buffer) - 500)
    assert np.array_equal(buffer.stamp_ns, TRUE_NS[-500:])
    assert np.allclose(buffer.rows, np.c_[ROW / 100, ROW][-500:])
    assert buffer.count_until(25.095) == 10
