"""The soak's checks of the encoders, of delivery and of leaks. Nothing here does I/O."""

import math
from collections import Counter
from dataclasses import dataclass, field
from statistics import median
from typing import Any, NamedTuple

TURNS = 16384
# What a rescale may divide the physical resolution by.
DIVISORS = (1, 2, 4)
# Between the gateway's reading of the clock and the soak's.
CLOCK_SLACK_S = 0.05
# A DeviceNet position does not say which poll it answers, so only a slow node and a busy machine limit its age.
MAX_FRAME_AGE_S = 10
DESCRIPTOR_SLACK = 8
# After the gateway was stopped: the 1 s that it allows a frame of unknown age, a slow node's 1.5 s, and some slack.
MAX_AGE_AFTER_PAUSE_S = 3
# No shaft turns faster. The configuration's max_speed is a quarter more.
MAX_TURNS_PER_S = 2
# An injected position is at least so far from the shaft, which max_speed would take minutes to cover.
MIN_INJECTED_TURNS = 512


class Sample(NamedTuple):
    run: int
    encoder: str
    seq: int
    ts: float
    position: float | None
    velocity: float | None
    counts: int | None
    quality: str


class Span(NamedTuple):
    low: float
    high: float


class Findings:
    """Counts what is wrong by kind, and prints the first few of each."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()

    def add(self, kind: str, detail: object) -> None:
        self.counts[kind] += 1
        if self.counts[kind] <= 3:
            print(f"FAILED {kind}: {detail}", flush=True)


@dataclass
class Shaft:
    """A shaft at a steady speed, in physical counts. It was at `counts` within `uncertainty` seconds of `at`."""

    is_sfa: bool
    speed: float
    counts: int
    at: float
    uncertainty: float
    # From sending each accept_reference to its answer.
    accepts: list[tuple[float, float]] = field(default_factory=list)
    # The counts of each outlier, and the mask of each flipped bit, that the simulator was told to send.
    outliers: set[int] = field(default_factory=set)
    flips: set[int] = field(default_factory=set)
    # The time of each SIGCONT to the gateway.
    resumes: list[float] = field(default_factory=list)
    # The latest good sample, when the shaft was there, and the divisor of its scale.
    latest: tuple[Sample, float, int] | None = None

    def __post_init__(self) -> None:
        self.per_turn = 8192 if self.is_sfa else 65536
        self.units_per_turn = 200 if self.is_sfa else 360
        self.range = self.per_turn * TURNS
        self.velocity = self.speed * self.units_per_turn / self.per_turn

    def spans(self, start: float, end: float) -> list[Span]:
        """The positions that it had in this time. Around a rollover, both as before it and as after it."""
        slack = self.uncertainty + CLOCK_SLACK_S + (max(DIVISORS) + 1) / abs(self.speed)
        low, high = sorted(self.counts + self.speed * (time - self.at) for time in (start - slack, end + slack))
        lowest = -self.range / 2 if self.is_sfa else 0
        shifts = {(counts - lowest) // self.range * self.range for counts in (low, high)}
        scale = self.units_per_turn / self.per_turn
        return [Span((low - shift) * scale, (high - shift) * scale) for shift in shifts]

    def divisor(self, counts: int, position: float) -> int | None:
        """The divisor of the scale by which these counts are this position."""
        for divisor in DIVISORS:
            physical = counts * divisor
            if self.is_sfa and self.range / 2 <= physical < self.range:
                physical -= self.range
            if math.isclose(physical * self.units_per_turn / self.per_turn, position, abs_tol=1e-6):
                return divisor
        return None

    def time_at(self, counts: int, near: float) -> float:
        """When the shaft passed these physical counts."""
        expected = self.counts + self.speed * (near - self.at)
        return near + math.remainder(counts - expected, self.range) / self.speed

    def was_at(self, counts: int, ts: float, divisor: int) -> bool:
        """Whether the shaft was at these counts shortly before `ts`."""
        return -1 <= ts - self.time_at(counts * divisor, ts) <= MAX_FRAME_AGE_S + 1

    def is_far_from(self, counts: int, ts: float) -> bool:
        """Whether these counts are too far from the shaft, by every scale, to be plausible."""
        seconds = min(abs(ts - self.time_at(counts * divisor, ts)) for divisor in DIVISORS)
        return seconds * abs(self.speed) >= MIN_INJECTED_TURNS * self.per_turn

    def is_injected(self, sample: Sample) -> bool:
        """Whether the sample has a position that the simulator was told to falsify."""
        if (counts := sample.counts) is None or sample.position is None or not (self.outliers or self.flips):
            return False
        # Only the sample's own scale counts: by another, a flipped bit can land on the shaft by chance.
        divisor = self.divisor(counts, sample.position)
        if divisor is None or self.was_at(counts, sample.ts, divisor):
            return False
        return counts in self.outliers or any(self.was_at(counts ^ mask, sample.ts, divisor) for mask in self.flips)

    def violation(self, sample: Sample, *, in_order: bool) -> str | None:
        """What is wrong with a good sample. Those that come `in_order` are also compared with the one before."""
        if sample.position is None or sample.counts is None:
            return "it has no position"
        if not (divisor := self.divisor(sample.counts, sample.position)):
            return "its counts are not its position by any scale"
        taken = self.time_at(sample.counts * divisor, sample.ts)
        resolution = (max(DIVISORS) + 1) / abs(self.speed)
        slack = self.uncertainty + CLOCK_SLACK_S + resolution
        if not -slack <= sample.ts - taken <= MAX_FRAME_AGE_S + slack:
            return f"the shaft was there {sample.ts - taken:.3f} s before"
        was_paused = any(taken < resumed <= sample.ts for resumed in self.resumes)
        if was_paused and sample.ts - taken > MAX_AGE_AFTER_PAUSE_S + slack:
            return f"it waited {sample.ts - taken:.3f} s for the stopped gateway, and is stamped as new"
        # Only an SFA sends its velocity, which is 0 just after power-on.
        if self.is_sfa and sample.velocity and not math.isclose(sample.velocity, self.velocity, rel_tol=0.05):
            return f"the velocity is {self.velocity:.3f}"
        if not in_order or sample.counts == 0:
            return None
        latest = self.latest
        self.latest = (sample, taken, divisor)
        if latest is None:
            return None
        before, taken_before, divisor_before = latest
        if taken < taken_before - resolution:
            return f"it was read before {before}"
        # On Modbus a request follows the reply before it. So this holds however busy the machine is.
        if self.is_sfa and taken < before.ts - slack:
            return f"it answers a request from before {before}"
        if divisor != divisor_before and not any(
            sent <= sample.ts and before.ts <= done for sent, done in self.accepts
        ):
            return f"nobody accepted the new scale since {before}"
        return None


class Oracle:
    """Compares what is stored with the shafts and with what the subscriber receives. An axis has no shaft."""

    def __init__(self, shafts: dict[str, Shaft], findings: Findings) -> None:
        self.shafts = shafts
        self.findings = findings
        self.qualities: Counter[str] = Counter()
        # What became of the injected positions.
        self.injected: Counter[str] = Counter()
        # Each encoder's latest stored sample that was not injected, and the time of the latest that was.
        self.latest_true: dict[str, Sample] = {}
        self.injected_at: dict[str, float] = {}
        self.last_good: dict[str, float] = {}
        # Each holds what the other side has yet to show.
        self.unreceived: dict[tuple[int, str, int], Sample] = {}
        self.unstored: dict[tuple[int, str, int], Sample] = {}
        self.stored_events: dict[tuple[int, int], float] = {}
        self.received_events: set[tuple[int, int]] = set()
        self.latest: dict[str, Sample] = {}
        self.holes: list[tuple[Sample, float]] = []
        # The losses that the gateway has announced: the output, the reason, from and to.
        self.announced: list[tuple[str | None, str, float, float]] = []
        # Before this time, retention may have deleted rows that the soak had not read.
        self.complete_since = 0.0

    def stored(self, sample: Sample, *, is_implausible: bool = False) -> None:
        """Call it in the order of the database."""
        self.qualities[sample.quality] += 1
        shaft = self.shafts.get(sample.encoder)
        if shaft and shaft.is_injected(sample):
            self._check_injected(sample)
        elif shaft:
            self._check(sample, in_order=True)
            if is_implausible and self._has_trusted_reading(sample) and not self._follows_injection(sample):
                self.findings.add("a right reading is called implausible", sample)
            self.latest_true[sample.encoder] = sample
        if sample.quality == "good":
            self.last_good[sample.encoder] = sample.ts
        before, self.latest[sample.encoder] = self.latest.get(sample.encoder), sample
        due = before.seq + 1 if before and before.run == sample.run else 1
        if sample.seq != due and (since := before.ts if before else 0) >= self.complete_since:
            self.holes.append((sample, since))
        self._match(sample, self.unstored, self.unreceived)

    def received(self, sample: Sample) -> None:
        # Only the order in the history tells whether an injected position could be detected.
        if (shaft := self.shafts.get(sample.encoder)) and not shaft.is_injected(sample):
            self._check(sample, in_order=False)
        self._match(sample, self.unreceived, self.unstored)

    def _has_trusted_reading(self, sample: Sample) -> bool:
        """Whether the gateway had a reading to compare this one with. After a gap or a start it need not have one."""
        before = self.latest_true.get(sample.encoder)
        return before is not None and before.run == sample.run and before.quality == "good"

    def _follows_injection(self, sample: Sample) -> bool:
        return self.injected_at.get(sample.encoder, -math.inf) > self.latest_true[sample.encoder].ts

    def _check_injected(self, sample: Sample) -> None:
        self.injected_at[sample.encoder] = sample.ts
        if sample.quality != "good":
            self.injected["detected"] += 1
        elif self._has_trusted_reading(sample):
            self.findings.add("a good sample is wrong", f"{sample}: it was injected after a good reading")
        else:
            self.injected["undetectable after a gap"] += 1

    def _check(self, sample: Sample, *, in_order: bool) -> None:
        if sample.quality == "good" and (violation := self.shafts[sample.encoder].violation(sample, in_order=in_order)):
            self.findings.add("a good sample is wrong", f"{sample}: {violation}")

    def _match(self, sample: Sample, others: dict[Any, Sample], waiting: dict[Any, Sample]) -> None:
        if (other := others.pop(sample[:3], None)) is None:
            waiting[sample[:3]] = sample
        elif other != sample:
            self.findings.add("a sample is stored and published differently", f"{sample} and {other}")

    def undelivered(self) -> list[object]:
        """What is stored and has not been received, unless an event says that retention took it first."""
        dropped = [(start, end) for output, _, start, end in self.announced if output == "mqtt"]
        pending: list[tuple[object, float]] = [(sample, sample.ts) for sample in self.unreceived.values()]
        pending += [(f"event {key}", ts) for key, ts in self.stored_events.items() if key not in self.received_events]
        return [item for item, ts in pending if not any(start <= ts <= end for start, end in dropped)]

    def close(self) -> None:
        for item in self.undelivered():
            self.findings.add("stored but not delivered", item)
        unstored = [(start, end) for _, reason, start, end in self.announced if reason == "not_stored"]
        for sample, since in self.holes:
            if not any(start <= sample.ts and since <= end for start, end in unstored):
                self.findings.add("the history has a silent hole", f"before {sample}")


class Usage(NamedTuple):
    memory_mib: float
    descriptors: int
    database_bytes: int


def check_level(usages: list[Usage], max_size: int, slack_mib: float, findings: Findings) -> str:
    """Compares the last quarter of one run with the second, and returns the figures in words."""
    quarter = len(usages) // 4
    if not quarter:
        findings.add("too short", "the gateway's last run was not measured four times")
        return ""
    early = usages[quarter : 2 * quarter]
    late = usages[-quarter:]
    memory = [median(usage.memory_mib for usage in part) for part in (early, late)]
    if memory[1] > memory[0] + slack_mib:
        findings.add("memory grows", f"from {memory[0]:.1f} to {memory[1]:.1f} MiB")
    # Faults close and open connections, so only a rise of the fewest above the most is a leak.
    descriptors = max(usage.descriptors for usage in early), min(usage.descriptors for usage in late)
    if descriptors[1] > descriptors[0] + DESCRIPTOR_SLACK:
        findings.add("descriptors leak", f"from {descriptors[0]} to {descriptors[1]}")
    # The soak's own reading can hold back a checkpoint for a moment.
    if (size := median(usage.database_bytes for usage in late)) > max_size:
        findings.add("the database outgrows max_size", f"{size:.0f} of {max_size} bytes")
    largest = max(usage.database_bytes for usage in usages)
    return (
        f"memory {memory[0]:.1f} then {memory[1]:.1f} MiB, descriptors {descriptors[0]} then {descriptors[1]}, "
        f"database at most {largest / 2**20:.2f} of {max_size / 2**20:.2f} MiB"
    )
