"""The soak's axes, and the check of their samples against their sources' shafts. Nothing here does I/O."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from soak_checks import CLOCK_SLACK_S, MAX_FRAME_AGE_S, Findings, Sample, Shaft, Span

# A crank's table runs from 0 to this and back, again and again.
STROKE = 100
STROKE_S = 3
MAX_STROKES = 9000
# How long before and after the faults a table must still cover its source.
MARGIN_S = 600
# An axis follows a source's doubt at once, unless the gateway is stopped between the two samples.
MAX_DOUBT_DELAY_S = 5
KEPT_SAMPLES = 64


@dataclass
class Combination:
    """The mean or the difference of two channels."""

    sources: Mapping[str, "Channel"]
    combine: str

    def of(self, first: float, second: float) -> float:
        return (first + second) / 2 if self.combine == "mean" else first - second

    @property
    def velocity(self) -> float:
        return self.of(*(source.velocity for source in self.sources.values()))

    def spans(self, start: float, end: float) -> list[Span]:
        pairs = product(*(source.spans(start, end) for source in self.sources.values()))
        corners = [[self.of(*corner) for corner in product(*pair)] for pair in pairs]
        return [Span(min(values), max(values)) for values in corners]

    def keys(self) -> str:
        return f'combine = "{self.combine}"\nzones = {{ negative = {{ below = 0 }}, positive = {{ above = 1 }} }}'


@dataclass
class Crank:
    """A table that turns a steady shaft into strokes. Each takes `step` of the source's unit, from `first` on."""

    sources: Mapping[str, Shaft]
    first: int
    step: int
    strokes: int

    def __post_init__(self) -> None:
        (self.shaft,) = self.sources.values()
        self.velocity = STROKE * abs(self.shaft.velocity) / self.step
        self.cycles_per_s = self.velocity / (2 * STROKE)

    def spans(self, start: float, end: float) -> list[Span]:
        spans = []
        for span in self.shaft.spans(start, end):
            low, high = ((position - self.first) / self.step for position in span)
            corners = [low, high, *range(math.ceil(low), math.floor(high) + 1)]
            values = [STROKE * abs(math.remainder(corner, 2)) for corner in corners]
            spans.append(Span(min(values), max(values)))
        return spans

    def keys(self) -> str:
        table = [[self.first + index * self.step, index % 2 * STROKE] for index in range(self.strokes + 1)]
        # So wide a standstill makes its state that of its zone, although it moves.
        return (
            f'table = {table}\nunit = "%"\ncycle = {{ low = 20, high = 80 }}\n'
            'standstill = { within = 12, for = "100ms" }\nzones = { down = { below = 30 }, up = { above = 70 } }'
        )


Axis = Combination | Crank
Channel = Shaft | Axis


def plan_axes(shafts: dict[str, Shaft], now: float, seconds: float) -> dict[str, Axis]:
    """For each bus: four means, three differences, two means of those, and two cranks.

    Both sources push an axis the same way, so that a late reading cannot add to its distance.
    """
    axes: dict[str, Axis] = {}
    start = now - MARGIN_S
    end = now + seconds + MARGIN_S
    for is_sfa, bus in ((True, "sfa"), (False, "node")):
        own = {name: shaft for name, shaft in shafts.items() if shaft.is_sfa == is_sfa}
        rising = [name for name, shaft in own.items() if shaft.speed > 0]
        falling = [name for name, shaft in own.items() if shaft.speed < 0]
        for number in range(4):
            axes[f"{bus}-mean{number}"] = Combination({n: own[n] for n in (rising.pop(), rising.pop())}, "mean")
        for number in range(3):
            pair = (rising.pop(), falling.pop())
            axes[f"{bus}-difference{number}"] = Combination({n: own[n] for n in pair}, "difference")
        for number in range(2):
            pair = (f"{bus}-mean{number}", f"{bus}-difference{number}")
            axes[f"{bus}-upper{number}"] = Combination({n: axes[n] for n in pair}, "mean")
        without_rollover = [name for name, shaft in own.items() if len(shaft.spans(start, end)) == 1]
        for number, name in enumerate(without_rollover[:2]):
            ((low, high),) = own[name].spans(start, end)
            step = math.ceil(max(STROKE_S * abs(own[name].velocity), (high - low) / MAX_STROKES))
            axes[f"{bus}-crank{number}"] = Crank({name: own[name]}, math.floor(low), step, int((high - low) / step) + 1)
    return axes


class Stored(NamedTuple):
    sample: Sample
    # For a good sample, the earliest time whose true position it may show. NaN if an injected position is in it.
    since: float


class AxisOracle:
    """Takes every stored sample, in the order of the database."""

    def __init__(self, shafts: dict[str, Shaft], axes: dict[str, Axis], findings: Findings) -> None:
        self.shafts = shafts
        self.axes = axes
        self.findings = findings
        self.judged = 0
        self.followers = defaultdict[str, list[str]](list)
        for name, axis in axes.items():
            for source in axis.sources:
                self.followers[source].append(name)
        self.run: int | None = None
        self.recent = {name: deque[Stored](maxlen=KEPT_SAMPLES) for name in (*self.followers, *axes)}
        # For each axis that is still good, the sample of a source that is not.
        self.doubts: dict[str, Sample] = {}

    def stored(self, sample: Sample) -> None:
        if (name := sample.encoder) not in self.recent:
            return
        if sample.run != self.run:
            self.run = sample.run
            self.doubts.clear()
            for recent in self.recent.values():
                recent.clear()
        self._follow_doubts(sample)
        since = sample.ts
        if sample.quality == "good":
            since = self._check(sample) if name in self.axes else self._taken(sample)
        self.recent[name].append(Stored(sample, since))

    def _is_good(self, name: str) -> bool:
        return bool(self.recent[name]) and self.recent[name][-1].sample.quality == "good"

    def _follow_doubts(self, sample: Sample) -> None:
        if sample.quality != "good":
            self.doubts.pop(sample.encoder, None)
            for axis in filter(self._is_good, self.followers[sample.encoder]):
                self.doubts.setdefault(axis, sample)
        for axis, doubt in list(self.doubts.items()):
            if sample.ts > doubt.ts + MAX_DOUBT_DELAY_S:
                self.findings.add("an axis is good while a source is not", f"{axis} stays good after {doubt}")
                del self.doubts[axis]

    def _taken(self, sample: Sample) -> float:
        """When the shaft was where an encoder's good sample says."""
        shaft = self.shafts[sample.encoder]
        if sample.counts is None or sample.position is None or shaft.is_injected(sample):
            return math.nan
        return shaft.time_at(sample.counts * (shaft.divisor(sample.counts, sample.position) or 1), sample.ts)

    def _check(self, sample: Sample) -> float:
        axis = self.axes[sample.encoder]
        histories = [list(self.recent[source]) for source in axis.sources]
        if not all(histories):
            self.findings.add("an axis is good while a source is not", f"{sample}: a source has no sample")
            return math.nan
        for latest in (history[-1].sample for history in histories):
            # Another thread may have been working the axis out just then.
            if latest.quality != "good" and latest.ts < sample.ts - CLOCK_SLACK_S:
                self.findings.add("an axis is good while a source is not", f"{sample} after {latest}")
        if math.isnan(since := earliest_time(histories)):
            return since
        self.judged += 1
        spans = axis.spans(max(since, sample.ts - 2 * MAX_FRAME_AGE_S), sample.ts)
        if sample.position is None or not any(low - 1e-6 <= sample.position <= high + 1e-6 for low, high in spans):
            self.findings.add("a good axis sample is wrong", f"{sample}: its sources give {spans}")
        return since


def earliest_time(histories: list[list[Stored]]) -> float:
    """The earliest time whose true positions an axis may show, after these samples of its sources.

    It waits for every source to pass its instant, so that is no earlier than any one's last reading but one. Each
    source is then interpolated from its reading before that instant.
    """
    instant = min(history[-2:][0].sample.ts for history in histories)
    times = []
    for history in histories:
        for sample, since in reversed(history):
            times.append(since)
            if sample.ts <= instant:
                break
    return math.nan if any(map(math.isnan, times)) else min(times)
