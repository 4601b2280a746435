"""One minute of bench/soak, and the proof that each of its checks can fail."""

import math
import re
from importlib import import_module

import duckdb
import pytest

from rig import ENCGATE, PROJECT, run

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(PROJECT / "bench")
    checks = import_module("soak_checks")
    axes = import_module("soak_axes")
    counters = import_module("soak_counters")
    copies = import_module("soak_copies")


@pytest.mark.timeout(700)
def test_a_minute_of_faults_leaves_nothing_wrong_lost_or_leaked():
    # A slower pace than the long run's, since this is a debug build on a shared machine.
    output = run(PROJECT / "bench/soak", ENCGATE, "--minutes", "1", "--ms", "250", timeout=650).stdout
    faults = next(line for line in output.splitlines() if line.startswith("Faults: "))
    for kind in (
        "hangs",
        "reboots",
        "SFA rescales",
        "node rescales",
        "broker restarts",
        "kills",
        "reloads",
        "slow readers",
        "outliers",
        "flipped bits",
        "disk stalls",
        "pauses",
        "PostgreSQL crashes",
        "PostgreSQL stops",
    ):
        assert f" {kind}" in faults
        assert f" 0 {kind}" not in faults
    assert re.search(r"^Injected: \d+ detected", output, re.MULTILINE)
    assert re.search(r"^Axes: [1-9]\d+ good samples", output, re.MULTILINE)
    assert re.search(r"^Compared: \d+ samples, [1-9]\d* of them only in the archive", output, re.MULTILINE)


def sample(seq, ts, *, taken=None, divisor=1, **changes):
    """Of a wire that is pulled out at 200 mm/s from time 0."""
    taken = ts if taken is None else taken
    right = checks.Sample(7, "wire", seq, ts, 200 * taken, 200.0, int(8192 * taken / divisor), "good")
    return right._replace(**changes)


def new_oracle(*, is_sfa=True):
    return checks.Oracle(
        {"wire": checks.Shaft(is_sfa, speed=8192, counts=0, at=0, uncertainty=0.001)}, checks.Findings()
    )


def findings(oracle, stored, received=None):
    for item in stored:
        oracle.stored(item)
    for item in stored if received is None else received:
        oracle.received(item)
    oracle.close()
    return set(oracle.findings.counts)


def test_right_samples_pass_even_when_late_repeated_or_never_stored():
    stored = [sample(1, 100), sample(2, 104, taken=100.5), sample(3, 105, position=1.0, quality="uncertain")]
    assert findings(new_oracle(), stored, [*stored, stored[0], sample(4, 106)]) == set()


@pytest.mark.parametrize(
    "wrong",
    [
        sample(2, 101, position=None),
        sample(2, 101, position=20200.1),
        sample(2, 101, counts=4096 * 101, position=100.0 * 101),
        sample(2, 101, velocity=-200.0),
        sample(2, 101, taken=101.25),
        sample(2, 101, taken=99.5),
        sample(2, 101, divisor=2),
    ],
    ids=["empty", "miscalculated", "old scale", "velocity", "future", "stale reply", "unaccepted scale"],
)
def test_a_wrong_good_sample_is_found(wrong):
    assert findings(new_oracle(), [sample(1, 100, taken=99), wrong]) == {"a good sample is wrong"}


def test_a_node_may_be_late_but_not_go_back_or_freeze():
    def turned(seq, ts, taken):
        return sample(seq, ts, taken=taken, position=45.0 * taken)

    assert findings(new_oracle(is_sfa=False), [turned(1, 100, 98), turned(2, 101, 99)]) == set()
    for wrong in (turned(2, 101, 97), turned(2, 120, 98)):
        assert findings(new_oracle(is_sfa=False), [turned(1, 100, 98), wrong]) == {"a good sample is wrong"}


@pytest.mark.parametrize("counts", [30_000_000, 8192 * 101 ^ 1 << 23], ids=["outlier", "flipped bit"])
def test_an_injected_position_may_be_good_only_after_a_gap_or_a_start(counts):
    def found(before, quality):
        oracle = new_oracle()
        oracle.shafts["wire"].outliers.add(30_000_000)
        oracle.shafts["wire"].flips.add(1 << 23)
        seq = 2 if before.run == 7 else 1
        return findings(oracle, [before, sample(seq, 101, counts=counts, position=counts / 40.96, quality=quality)])

    assert found(sample(1, 100), "good") == {"a good sample is wrong"}
    assert found(sample(1, 100), "uncertain") == set()
    assert found(sample(1, 100, quality="bad"), "good") == set()
    assert found(sample(1, 100, run=6), "good") == set()


def test_a_right_reading_must_not_be_called_implausible():
    oracle = new_oracle()
    oracle.stored(sample(1, 100))
    oracle.stored(sample(2, 101, quality="uncertain"), is_implausible=True)
    assert set(oracle.findings.counts) == {"a right reading is called implausible"}


def test_a_reading_that_waited_for_a_stopped_gateway_must_not_be_good():
    for taken, expected in [(100.1, {"a good sample is wrong"}), (103.5, set())]:
        oracle = new_oracle()
        oracle.shafts["wire"].resumes.append(104)
        assert findings(oracle, [sample(1, 100), sample(2, 104.01, taken=taken)]) == expected


def test_a_new_scale_is_good_once_accepted():
    oracle = new_oracle()
    oracle.shafts["wire"].accepts.append((100.5, 100.6))
    assert findings(oracle, [sample(1, 100), sample(2, 101, divisor=2)]) == set()


def test_what_is_stored_must_be_delivered_unchanged_unless_its_loss_is_announced():
    stored = [sample(1, 100), sample(2, 101)]
    assert findings(new_oracle(), stored, stored[:1]) == {"stored but not delivered"}
    changed = [stored[0], sample(2, 101, quality="uncertain")]
    assert findings(new_oracle(), stored, changed) == {"a sample is stored and published differently"}
    for output, expected in [("mqtt", set()), (None, {"stored but not delivered"})]:
        oracle = new_oracle()
        oracle.announced.append((output, "max_size", 101, 101))
        assert findings(oracle, stored, stored[:1]) == expected
    oracle = new_oracle()
    oracle.stored_events[7, 1] = 100
    assert findings(oracle, stored) == {"stored but not delivered"}


def test_a_hole_in_the_history_is_found():
    assert findings(new_oracle(), [sample(1, 100), sample(3, 101)]) == {"the history has a silent hole"}
    assert findings(new_oracle(), [sample(1, 100), sample(1, 101, run=8)]) == set()


@pytest.mark.parametrize(
    ("usage", "expected"),
    [
        (lambda second: (20 + 30 * (second % 7 == 0), 150 - second % 20, 990 + 20 * (second % 7 == 0)), set()),
        (lambda second: (20 + second / 2, 150, 990), {"memory grows"}),
        (lambda second: (20, 150 + second, 990), {"descriptors leak"}),
        (lambda second: (20, 150, 30 * second), {"the database outgrows max_size"}),
    ],
)
def test_growth_is_told_from_bursts(usage, expected):
    found = checks.Findings()
    checks.check_level([checks.Usage(*usage(second)) for second in range(40)], 1000, 4, found)
    assert set(found.counts) == expected


def wire():
    return checks.Shaft(True, speed=8192, counts=0, at=0, uncertainty=0.001)


def axis_findings(*later):
    """`mean` is that of two wires, and `upper` that of `mean` and a wire. So all are at 200 mm for each second."""
    shafts = {"left": wire(), "right": wire()}
    shafts["left"].outliers.add(30_000_000)
    mean = axes.Combination(shafts, "mean")
    upper = axes.Combination({"mean": mean, "right": shafts["right"]}, "mean")
    oracle = axes.AxisOracle(shafts, {"mean": mean, "upper": upper}, checks.Findings())
    for ts in (99.5, 99.75, 100):
        for name in ("left", "right", "mean", "upper"):
            oracle.stored(sample(1, ts, encoder=name))
    for item in later:
        oracle.stored(item)
    return set(oracle.findings.counts)


@pytest.mark.parametrize("name", ["mean", "upper"])
def test_a_good_axis_sample_must_lie_where_its_sources_were(name):
    assert axis_findings(sample(2, 100.1, taken=99.8, encoder=name)) == set()
    for wrong in ({"taken": 99.25}, {"taken": 100.25}, {"position": None}):
        assert axis_findings(sample(2, 100.1, encoder=name, **wrong)) == {"a good axis sample is wrong"}


def test_an_axis_may_follow_a_source_that_is_late_or_undetectably_wrong():
    late = sample(2, 102, taken=100.25, encoder="left")
    assert axis_findings(late, sample(2, 102, taken=101, encoder="mean")) == set()
    injected = sample(2, 101, encoder="left", counts=30_000_000, position=30_000_000 / 40.96)
    assert axis_findings(injected, *(sample(2, 101, taken=900, encoder=name) for name in ("mean", "upper"))) == set()


@pytest.mark.parametrize("quality", ["uncertain", "bad"])
def test_an_axis_must_not_be_or_stay_good_while_a_source_is_not(quality):
    doubts = [sample(2, 101, encoder=name, quality=quality) for name in ("left", "mean", "upper")]
    much_later = sample(2, 107, encoder="right")
    expected = {"an axis is good while a source is not"}
    assert axis_findings(*doubts, much_later) == set()
    assert axis_findings(*doubts, sample(3, 101.25, encoder="mean")) == expected
    assert axis_findings(*doubts[:1], much_later) == expected
    assert axis_findings(*doubts[:2], much_later) == expected


def test_the_truth_of_an_axis_follows_its_table_and_a_rollover():
    crank = axes.Crank({"wire": wire()}, first=0, step=600, strokes=10)
    assert crank.spans(1, 1.5) == [pytest.approx((33.3, 50), abs=2)]
    assert crank.spans(2.5, 4) == [pytest.approx((66.7, 100), abs=2)]
    assert sorted(wire().spans(8191, 8193)) == [
        pytest.approx((-1_638_600, -1_638_200), abs=11),
        pytest.approx((1_638_200, 1_638_600), abs=11),
    ]


def counter_findings(*steps, stalls=()):
    """A crank makes 100 in 3 s, and a cycle in 6 s. A step is (time, distance, cycles), or a kill's time."""
    oracle = counters.CounterOracle({"crank": axes.Crank({"wire": wire()}, 0, 600, 100)}, 0, checks.Findings())
    oracle.stalls += stalls
    for step in steps:
        if isinstance(step, tuple):
            at, distance, cycles = step
            oracle.read("crank", {"distance": distance, "cycles": cycles}, at, at)
        else:
            oracle.crashed(step)
    oracle.close(1000)
    return set(oracle.findings.counts)


def test_a_counter_may_fall_only_by_the_last_ten_seconds_before_a_crash():
    before = [(24, 800, 4), (30, 1000, 5), (36, 1200, 6)]
    assert counter_findings(*before, 41, (42, 1000, 5)) == set()
    assert counter_findings(*before, (42, 1199, 6)) == {"a counter falls"}
    assert counter_findings(*before, (42, 1200, 5)) == {"a counter falls"}
    assert counter_findings(*before, 41, (42, 999, 5)) == {"a counter falls"}
    assert counter_findings(*before, 41, (42, 800, 4), stalls=[(36, 40)]) == set()


def test_a_counter_must_count_but_not_exceed_the_truth():
    assert counter_findings((30, 1050, 5)) == {"a counter exceeds the truth"}
    assert counter_findings((30, 1000, 7)) == {"a counter exceeds the truth"}
    # It is below the true total after an outage, but gains too much.
    assert counter_findings((300, 1000, 5), (302, 2000, 5)) == {"a counter exceeds the truth"}
    assert counter_findings((30, 1000, 0)) == {"nothing is counted"}


def sample_row(number, *, position=0.1, text='["skew","creep"]'):
    return (7, "wire", number, number * 10**6, position, None, 4, "good", text, "bench", "mm", True)


def event_row(number, *, position=0.1, text='{{"new":{},"cause":"a, b"}}'):
    return (7, number, number * 10**6, "bench", None, "notice", "code", "info", 'a "b"\nc', text.format(position))


def copy_findings(folder, table, *, killed=(), complete_since=0, **changes):
    """Three rows were stored. Unless changed, 1 and 2 are in the archive, and 2 and 3 in history.db."""
    row = sample_row if table is copies.SAMPLES else event_row
    jsonb = '["skew", "creep"]' if table is copies.SAMPLES else '{{"cause": "a, b", "new": {:.2f}}}'
    found = checks.Findings()
    kept = copies.Copies(folder / "rows", folder / "archive", found)
    places = {"stored": [1, 2, 3], "history": [2, 3], "postgres": [1, 2, 3], "archive": [1, 2]} | changes
    for place, numbers in places.items():
        spelling = {"text": jsonb} if place == "postgres" else {}
        # A negative number stands for that row with another position.
        kept.add(place, table, [row(abs(n), position=math.copysign(0.1, n), **spelling) for n in numbers])
    day = folder / "archive" / table.name / "date=1970-01-01"
    day.mkdir(parents=True)
    with duckdb.connect() as db:
        rows = db.read_csv(kept.file("archive", table), columns=table.columns, header=False)
        rows.select("* EXCLUDE ts_us, make_timestamp(ts_us) AS ts").to_parquet(str(day / "file.parquet"))
    kept.compare(table, {7}, set(killed), complete_since)
    return set(found.counts)


@pytest.mark.parametrize("table", [copies.SAMPLES, copies.EVENTS], ids=["samples", "events"])
@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, None),
        ({"archive": [2]}, "neither in the archive nor in history.db"),
        ({"archive": [1, 2, 2]}, "twice in the archive"),
        ({"archive": [1, -2]}, "changed in the archive"),
        ({"archive": [1, 2, 4]}, "in the archive but never stored"),
        ({"history": [2, -3]}, "changed in history.db"),
        ({"postgres": [1, 3]}, "not in PostgreSQL"),
        ({"postgres": [1, 2, 3, 3]}, "twice in PostgreSQL"),
        ({"postgres": [1, -2, 3]}, "changed in PostgreSQL"),
        ({"postgres": [1, 2, 3, 4]}, "in PostgreSQL but never stored"),
        ({"postgres": [1, 2, 3, 4], "killed": [7]}, None),
        ({"stored": [2, 3], "complete_since": 2}, None),
        ({"stored": [2, 3], "complete_since": 2, "postgres": [2, 3]}, "not in PostgreSQL"),
    ],
)
def test_every_row_is_kept_and_delivered_once_and_unchanged(tmp_path, table, changes, expected):
    assert copy_findings(tmp_path, table, **changes) == ({expected} if expected else set())


def test_an_event_that_is_nowhere_is_found(tmp_path):
    found = copy_findings(tmp_path, copies.EVENTS, stored=[2, 3], archive=[2], postgres=[2, 3], complete_since=math.inf)
    assert found == {"an event is missing"}
