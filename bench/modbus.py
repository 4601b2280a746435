"""Measures one subject against the SFA encoders and the subscriber of load.c."""

import contextlib
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import everything
from harness import (
    HERE,
    TIMEOUT_S,
    BenchError,
    Process,
    Row,
    configure,
    free_ports,
    gateway_tables,
    mosquitto,
    started,
    usage,
)


@dataclass(frozen=True)
class Load:
    devices: int = 100
    ms: int = 100
    seconds: float = 20
    warmup: float = 5
    still: bool = False
    batch: bool = False
    opcua: bool = True
    everything: bool = False

    def for_peer(self) -> "Load":
        """For a subject other than encgate, which has no registers to read and no rows to send."""
        return replace(self, everything=False)


class SparePorts(NamedTuple):
    opcua: int
    http: int
    modbus: int
    postgres: int


@dataclass(frozen=True)
class Case:
    """What a subject needs to know. The folder is empty and its own, and every port is on 127.0.0.1."""

    devices: int
    ms: int
    batch: bool
    opcua: bool
    everything: bool
    folder: Path
    first_port: int
    mqtt_port: int
    spare_ports: SparePorts

    def arguments(self) -> list[str]:
        return [str(n) for n in (self.devices, self.ms, self.first_port, self.mqtt_port)]


Subject = Callable[[Case], list[str]]  # writes its configuration and returns the command to run


def program(path: Path) -> Subject:
    return lambda case: [str(path), *case.arguments()]


def encgate(path: Path, data: Path | None = None) -> Subject:
    """`data` is a data folder to use in place of an empty one."""

    def command(case: Case) -> list[str]:
        if data:
            (case.folder / "data").symlink_to(data)
        ports = case.spare_ports
        tables = gateway_tables(case.mqtt_port, ports.http, ports.opcua if case.opcua else None, batch=case.batch)
        tables += [
            f'[[encoder]]\nname = "e{i}"\nmodel = "lika-sfa-5000"\n'
            f'address = "127.0.0.1:{case.first_port + i}"\ninterval = "{case.ms}ms"'
            + everything.channel_keys(i)
            * case.everything
            for i in range(case.devices)
        ]
        if case.everything:
            tables += everything.tables(case.devices, ports.modbus, ports.postgres)
        return configure(path, case.folder, tables)

    return command


def compile_programs(build: Path) -> None:
    for name in ("load", "baseline"):
        subprocess.run(["cc", "-O2", "-Wall", "-o", build / name, HERE / f"{name}.c", "-lm"], check=True)


def read_counters(load: Process) -> dict[str, int]:
    """The load's figures since it was last asked."""
    assert load.stdin
    assert load.stdout
    try:
        os.write(load.stdin.fileno(), b"\n")
        return dict(json.loads(load.stdout.readline()))
    except (OSError, ValueError) as error:
        raise BenchError("the load ended") from error


def measure(subject: Subject, options: Load, build: Path) -> Row:
    port = free_ports(options.devices + 5)
    folder = Path(tempfile.mkdtemp(dir=build))
    spare = SparePorts(*range(port + 1, port + 5))
    case = Case(
        options.devices, options.ms, options.batch, options.opcua, options.everything, folder, port + 5, port, spare
    )
    log = folder / "subject.log"
    with contextlib.ExitStack() as stack:
        broker = stack.enter_context(mosquitto(folder, port))
        command = [str(build / "load"), *case.arguments(), *["still"] * options.still]
        load = stack.enter_context(started(command, folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        read_counters(load)
        rig = [broker, load]
        consumers = everything.Consumers(stack, options.devices, spare.postgres) if options.everything else None
        command = subject(case)
        output = stack.enter_context(log.open("w"))
        launched = time.monotonic()
        process = stack.enter_context(started(command, folder, stdout=output, stderr=output))

        def check_alive(*, overdue: bool = False) -> None:
            if overdue or process.poll() is not None:
                why = "delivered nothing" if overdue else f"ended with status {process.returncode}"
                raise BenchError(f"{why}\n{log.read_text(errors='replace')[-2000:]}")

        while not read_counters(load)["first_ns"]:
            time.sleep(0.1)
            check_alive(overdue=time.monotonic() > launched + TIMEOUT_S)
        if consumers:
            consumers.connect(spare.http, spare.modbus)
            rig.append(consumers.postgres.process)
        wait = consumers.read_for if consumers else time.sleep
        wait(options.warmup)
        check_alive()
        # This process is the Modbus client.
        rig_cpu = -usage(*rig)[0] - time.process_time()
        cpu_before = usage(process)[0]
        before = read_counters(load)
        wait(options.seconds)
        check_alive()
        after = read_counters(load)
        cpu, rss, threads = usage(process)
        rig_cpu += usage(*rig)[0] + time.process_time()
        seconds = (after["now_ns"] - before["now_ns"]) / 1e9
        consumed = consumers.check(port, after["readings"] / seconds / options.devices) if consumers else {}

    cpu -= cpu_before
    readings = after["readings"]
    return {
        **{f"{key}_s": round(after[key] / seconds) for key in ("readings", "repeats", "messages", "polls")},
        "skipped": after["skipped"],
        "devices_heard": after["heard"],
        "cpu_us": round(cpu * 1e6 / readings, 1) if readings else None,
        "cores": round(cpu / seconds, 4),
        "rss_mib": round(rss, 1),
        "threads": threads,
        "p50_ms": round(after["p50_us"] / 1e3, 2) if readings else None,
        "p99_ms": round(after["p99_us"] / 1e3, 2) if readings else None,
        "first_sample_ms": round((after["first_ns"] / 1e9 - launched) * 1e3),
        "rig_cores": round(rig_cpu / seconds, 2),
        **consumed,
    }


def ratios(row: Row, baseline: Row, *, still: bool) -> Row:
    keys = {"rate_ratio": "readings_s", "cpu_ratio": "cores" if still else "cpu_us", "p99_ratio": "p99_ms"}
    return {
        name: round(row[key] / baseline[key], 2) if row.get(key) and baseline.get(key) else None
        for name, key in keys.items()
    }
