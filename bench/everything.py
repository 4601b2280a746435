"""What `run --everything` adds to the gateway, and the clients that use it: a PLC and PostgreSQL."""

import contextlib
import json
import subprocess
import time

from harness import BenchError, Row, api, wait_for
from modbus_client import BLOCK, MAX_BLOCKS, Client, read_for, requests
from postgres_server import Postgres, postgres_table

SCAN_S = 0.1
# The load's wires start at 24.4 mm and only rise, by 0.024 mm a read. So they begin a cycle, and never end it.
MOTION = (
    "zones = { low = { below = 25 }, middle = { above = 25.2, below = 26 }, high = { above = 26.2 } }\n"
    "cycle = { low = 24.8, high = 25.6 }"
)
# Of the scans and rows that are due. With fewer, the gateway would seem cheaper than it is.
MIN_SHARE = 0.9


def axis_names(devices: int) -> list[str]:
    """The load's subscriber takes a name that begins with `e` and a digit for an encoder's."""
    return [f"axis{number}" for number in range(devices // 2)]


def channel_keys(index: int) -> str:
    return f"\n{MOTION}\nregister = {index * BLOCK}"


def tables(devices: int, modbus_port: int, postgres_port: int) -> list[str]:
    axes = [
        f'[[axis]]\nname = "{name}"\nfrom = ["e{2 * index}", "e{2 * index + 1}"]{channel_keys(devices + index)}'
        for index, name in enumerate(axis_names(devices))
    ]
    return [f'[modbus_server]\nlisten = "127.0.0.1:{modbus_port}"', postgres_table(postgres_port), *axes]


class Consumers:
    """Reads every channel's registers, and checks that PostgreSQL and the broker get every channel's samples."""

    def __init__(self, stack: contextlib.ExitStack, devices: int, postgres_port: int) -> None:
        self.stack = stack
        self.axes = axis_names(devices)
        self.channels = devices + len(self.axes)
        self.postgres = Postgres(stack, postgres_port)

    def connect(self, http_port: int, modbus_port: int) -> None:
        def are_all_good() -> bool:
            samples = [channel["sample"] for channel in api(http_port, "encoders")]
            return sum(bool(sample) and sample["quality"] == "good" for sample in samples) == self.channels

        wait_for(are_all_good, "every channel to be good")
        self.plc = Client(modbus_port, requests(self.channels, MAX_BLOCKS))
        self.stack.enter_context(self.plc.socket)

    def read_for(self, seconds: float) -> None:
        self.began = time.time()
        self.scans = len(read_for(seconds, [self.plc], SCAN_S)[1]) if seconds >= SCAN_S else 0
        self.ended = time.time()

    def check(self, mqtt_port: int, readings_s: float) -> Row:
        """Fails unless all the work was done during the last `read_for`. `readings_s` is that of one encoder."""
        seconds = self.ended - self.began
        # One scan may fall beyond the end.
        if self.scans + 1 < MIN_SHARE * seconds / SCAN_S:
            raise BenchError(f"the registers were read only {self.scans} times in {seconds:.1f} s")
        self._check_axes_publish(mqtt_port)
        since = f"FROM encgate.samples WHERE quality = 'good' AND ts >= to_timestamp({self.began})"
        end = f"to_timestamp({self.ended})"
        wait_for(lambda: self.postgres.numbers(f"SELECT count(*) {since} AND ts > {end}")[0], "rows in PostgreSQL")
        channels, rows = self.postgres.numbers(f"SELECT count(DISTINCT encoder), count(*) {since} AND ts <= {end}")
        if channels < self.channels or rows < MIN_SHARE * self.channels * readings_s * seconds:
            raise BenchError(f"PostgreSQL got only {rows:.0f} rows of {channels:.0f} channels in {seconds:.1f} s")
        return {"scans_s": round(self.scans / seconds, 1), "postgres_rows_s": round(rows / seconds)}

    def _check_axes_publish(self, mqtt_port: int) -> None:
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(mqtt_port), "-R", "-W", "5"]
        command += ["-C", str(3 * len(self.axes))]
        for name in self.axes:
            command += ["-t", f"encgate/bench/{name}/sample", "-t", f"encgate/bench/{name}/samples"]
        silent = set(self.axes)
        for payload in map(json.loads, subprocess.run(command, capture_output=True, check=False).stdout.splitlines()):
            samples = payload if isinstance(payload, list) else [payload]
            silent -= {sample["encoder"] for sample in samples if sample["quality"] == "good" and sample["state"]}
        if silent:
            raise BenchError(f"{len(silent)} of {len(self.axes)} axes publish no good sample")
