"""The soak's check of the channels' counters. Nothing here does I/O."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from soak_axes import Channel, Crank
from soak_checks import MAX_FRAME_AGE_S, Findings

# As docs/machines.md promises.
MAX_CRASH_LOSS_S = 10
# Between the first reading and the soak's clock.
START_SLACK_S = 0.5
KEPT_READINGS = 64


@dataclass
class Total:
    """One counter, whose true value rises by `rate` a second, in steps of `step`."""

    rate: float
    step: float
    # It may not exceed `rate` times the time, plus this.
    offset: float
    least: float = 0
    readings: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=KEPT_READINGS))


class CounterOracle:
    def __init__(self, channels: Mapping[str, Channel], start: float, findings: Findings) -> None:
        self.findings = findings
        self.start = start
        self.totals: dict[tuple[str, str], Total] = {}
        for name, channel in channels.items():
            cycles_per_s = channel.cycles_per_s if isinstance(channel, Crank) else 0
            for key, rate, step in (("distance", abs(channel.velocity), 0), ("cycles", cycles_per_s, cycles_per_s > 0)):
                self.totals[name, key] = Total(rate, step, step - rate * (start - START_SLACK_S))
        # From and to, each time that the gateway could not write.
        self.stalls: list[tuple[float, float]] = []

    def read(self, name: str, counters: Mapping[str, float], asked: float, answered: float) -> None:
        for key in ("distance", "cycles"):
            total = self.totals[name, key]
            value = counters[key]
            if value < total.least:
                self.findings.add("a counter falls", f"{key} of {name}, from {total.least} to {value}")
            if value > (most := total.rate * answered + total.offset):
                self.findings.add("a counter exceeds the truth", f"{key} of {name} is {value}, above {most:.3f}")
            # What an outage has left uncounted must not hide a later excess.
            total.offset = min(total.offset, value + total.step - total.rate * (asked - MAX_FRAME_AGE_S))
            total.least = value
            total.readings.append((answered, value))

    def crashed(self, at: float) -> None:
        """The time in which the gateway was stopped or its disk hung does not count towards the 10 s."""
        safe = at - MAX_CRASH_LOSS_S
        for start, end in reversed(self.stalls):
            if end > safe:
                safe -= end - start
        for total in self.totals.values():
            total.readings = deque((reading for reading in total.readings if reading[0] <= safe), KEPT_READINGS)
            total.least = total.readings[-1][1] if total.readings else 0

    def close(self, at: float) -> str:
        """Returns the figures in words."""
        shares = []
        for key in ("distance", "cycles"):
            rising = [total for (_, its_key), total in self.totals.items() if its_key == key and total.rate]
            share = sum(total.least for total in rising) / sum(total.rate * (at - self.start) for total in rising)
            if not share:
                self.findings.add("nothing is counted", key)
            shares.append(f"{share:.0%} of the true {key}")
        return ", ".join(shares)
