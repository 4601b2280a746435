"""The soak's plant: simulator, broker, subscriber, PostgreSQL and gateway, and the things that can be done to them."""

import contextlib
import fcntl
import json
import os
import random
import signal
import socket
import struct
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from harness import (
    HERE,
    TIMEOUT_S,
    BenchError,
    Process,
    Simulator,
    api,
    configure,
    free_ports,
    gateway_tables,
    mosquitto,
    started,
)
from postgres_server import Postgres, postgres_table
from soak_axes import Axis
from soak_checks import MAX_TURNS_PER_S, TURNS, Shaft, Usage

SFAS = [f"sfa{number}" for number in range(1, 138)]
NODES = [f"node{number}" for number in range(1, 64)]
# Without these the broker itself loses messages.
BROKER = "persistence true\npersistence_location ./\nmax_queued_messages 0\nmax_inflight_messages 1000\n"
# A steady shaft makes no cycle, so any that an encoder counts comes from a fault.
MOTION = "zones = { negative = { below = 0 }, positive = { above = 1 } }\ncycle = { low = 100, high = 200 }"
DELAYS_SOURCE = HERE.parent / "tests/interop/delays.c"


class Plant:
    def __init__(self, stack: contextlib.ExitStack, binary: Path, folder: Path, ms: int, max_size: int) -> None:
        self.stack = stack
        self.binary = binary
        self.folder = folder
        self.ms = ms
        self.max_size = max_size
        self.mqtt, self.http, self.opcua, postgres_port = range(first := free_ports(4), first + 4)
        self.postgres = Postgres(stack, postgres_port)
        self.axes: dict[str, Axis] = {}
        self.database = folder / "data/history.db"
        self.log = folder / "encgate.log"
        self.sim = Simulator(stack, binary, folder, "--sfa", str(len(SFAS)), "--hm58", f"1-{len(NODES)}")
        self.broker_scope = stack.enter_context(contextlib.ExitStack())
        self.gateway_scope = stack.enter_context(contextlib.ExitStack())
        self.slow_readers: list[socket.socket] = []
        self.delays = folder / "delays"
        self.delayed_syncs = folder / "delays.log"
        self.delayed_syncs.touch()
        library = folder / "delays.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, DELAYS_SOURCE, "-ldl"], check=True)
        self.env = os.environ | {
            "LD_PRELOAD": str(library),
            "DELAYS": str(self.delays),
            "DELAYS_LOG": str(self.delayed_syncs),
        }
        self.start_broker()
        self.subscriber = self._subscribe()
        self._unfinished = b""

    def set_in_motion(self, name: str, rng: random.Random, seconds: float) -> Shaft:
        """Each shaft has its own place and speed. One in five passes zero, and so rolls over, within `seconds`."""
        per_turn = 8192 if name in SFAS else 65536
        speed = rng.choice((-1, 1)) * rng.randrange(per_turn // 2, MAX_TURNS_PER_S * per_turn)
        start = -round(speed * rng.uniform(0, seconds)) if rng.random() < 0.2 else rng.randrange(per_turn * TURNS)
        self.sim.do(f"move {name} {start % (per_turn * TURNS)}")
        self.sim.do(f"speed {name} {speed}")
        estimates = []
        for _ in range(3):
            before = time.time()
            counts = int(self.sim.show(name)["shaft"])
            after = time.time()
            estimates.append(Shaft(name in SFAS, speed, counts, (before + after) / 2, (after - before) / 2))
        return min(estimates, key=lambda estimate: estimate.uncertainty)

    def start_broker(self) -> None:
        self.broker = self.broker_scope.enter_context(mosquitto(self.folder, self.mqtt, BROKER))

    def stop_broker(self) -> None:
        self.broker.terminate()
        self.broker.wait(TIMEOUT_S)
        self.broker_scope.close()

    def _subscribe(self) -> Process:
        command = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(self.mqtt), "-c", "-i", "soak", "-q", "1", "-k", "600"]
        for topic in ("+/sample", "+/backfill", "event"):
            command += ["-t", f"encgate/bench/{topic}"]
        # The session must be there before the first sample is.
        subprocess.run([*command, "-E"], check=True, timeout=TIMEOUT_S)
        subscriber = self.stack.enter_context(started(command, self.folder, stdout=subprocess.PIPE))
        assert subscriber.stdout
        os.set_blocking(subscriber.stdout.fileno(), False)
        fcntl.fcntl(subscriber.stdout, fcntl.F_SETPIPE_SZ, 1 << 20)
        return subscriber

    def payloads(self) -> list[bytes]:
        """What the subscriber has received since the last call."""
        assert self.subscriber.stdout
        with contextlib.suppress(BlockingIOError):
            if not (data := os.read(self.subscriber.stdout.fileno(), 1 << 20)):
                raise BenchError("mosquitto_sub has ended")
            self._unfinished += data
        *lines, self._unfinished = self._unfinished.split(b"\n")
        return lines

    def configure(self, changes: dict[str, str]) -> None:
        """`changes` gives some channels one more line."""
        tables = gateway_tables(self.mqtt, self.http, self.opcua)
        tables.append(postgres_table(self.postgres.port))
        tables.append(f'[history]\nmax_size = "{self.max_size}B"\narchive_size = "8GiB"\narchive_every = "10s"')
        tables.append(f'[defaults]\ninterval = "{self.ms}ms"\n{MOTION}')
        url = self.sim.addresses[NODES[0]]
        tables.append(f'[[bus]]\nname = "dnet"\nurl = "{url}"\nbitrate = 500000\nrole = "master"\nmac_id = 0')
        links = {name: f'model = "lika-sfa-5000"\naddress = "{self.sim.addresses[name]}"' for name in SFAS}
        for node, name in enumerate(NODES, 1):
            links[name] = f'model = "lika-hm58"\nbus = "dnet"\nnode = {node}\nmode = "{("poll", "cyclic")[node % 2]}"'
        for name in links:
            units_per_turn = 200 if name in SFAS else 360
            links[name] += f"\nmax_speed = {1.25 * MAX_TURNS_PER_S * units_per_turn}"
        tables += [f'[[encoder]]\nname = "{name}"\n{link}\n{changes.get(name, "")}' for name, link in links.items()]
        for name, axis in self.axes.items():
            sources = json.dumps(list(axis.sources))
            tables.append(f'[[axis]]\nname = "{name}"\nfrom = {sources}\n{axis.keys()}\n{changes.get(name, "")}')
        self.command = configure(self.binary, self.folder, tables)

    def start_gateway(self) -> None:
        with self.log.open("a") as log:
            gateway = started(self.command, self.folder, stdout=log, stderr=log, env=self.env)
            self.gateway = self.gateway_scope.enter_context(gateway)

    def kill_gateway(self) -> None:
        self.gateway_scope.close()

    def pause_gateway(self, seconds: float) -> float:
        """Returns the time at which it goes on."""
        self.gateway.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        resumed = time.time()
        self.gateway.send_signal(signal.SIGCONT)
        return resumed

    @contextlib.contextmanager
    def stalled_disk(self) -> Iterator[None]:
        """Every sync of the gateway hangs until the block ends."""
        self.delays.write_text("3600000 0 0\n")
        try:
            yield
        finally:
            self.delays.unlink()

    def count_delayed_syncs(self) -> int:
        return self.delayed_syncs.read_text().count("sync ")

    def wait_until_ready(self) -> None:
        deadline = time.monotonic() + TIMEOUT_S
        while self.gateway.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError):
                api(self.http, "status")
                return
            time.sleep(0.1)
        raise BenchError(f"the gateway does not start\n{self.log.read_text(errors='replace')[-2000:]}")

    def postgres_backlog(self) -> int | None:
        self.wait_until_ready()
        outputs = api(self.http, "status")["outputs"]
        backlog: int | None = next(output["backlog"] for output in outputs if output["name"] == "postgres")
        return backlog

    def alarms(self, name: str) -> list[str]:
        self.wait_until_ready()
        return list(api(self.http, f"encoders/{name}")["alarms"])

    def post(self, route: str, body: object) -> None:
        self.wait_until_ready()
        api(self.http, route, body, (self.folder / "data/admin.token").read_text().strip())

    def rescale(self, name: str, divisor: int) -> bool:
        """As a configuration tool would, which reaches a node only while its master is away. True if it changed."""

        def scale() -> object:
            shown = self.sim.show(name)
            return shown.get("scaling") == "true" and shown["counts_per_rev"]

        before = scale()
        with self.sim.connect(name) as link:
            if name in SFAS:
                counts = 8192 // divisor
                # Registers 100 to 109: resolution, range, preset, speed format, and scaling on.
                link.sendall(struct.pack(">3H2B2HB5I", 1, 0, 27, 0, 16, 100, 10, 20, counts, counts * TURNS, 0, 0, 3))
                link.recv(1)
            else:
                link.sendall(b"S6\rO\r" + node_rescale(NODES.index(name) + 1, 65536 // divisor) + b"V\r")
                with link.makefile("r", newline="\r") as answers:
                    next(line for line in answers if line.startswith("V"))
        return scale() != before

    def open_slow_reader(self, route: str) -> None:
        self.wait_until_ready()
        reader = socket.socket()
        reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        reader.connect(("127.0.0.1", self.http))
        reader.sendall(f"GET /api/v1/{route} HTTP/1.1\r\nHost: 127.0.0.1:{self.http}\r\n\r\n".encode())
        reader.setblocking(False)
        self.slow_readers.append(reader)

    def read_slowly(self) -> None:
        for reader in self.slow_readers:
            with contextlib.suppress(OSError):
                start = reader.recv(1000)
                if start.startswith(b"HTTP/1.1 4"):
                    raise BenchError(f"the slow reader is refused: {start!r}")

    def close_slow_readers(self) -> None:
        while self.slow_readers:
            self.slow_readers.pop().close()

    def usage(self) -> Usage:
        """Memory leaves out mapped files, which come and go with the page cache."""
        process = Path(f"/proc/{self.gateway.pid}")
        resident, shared = map(int, (process / "statm").read_text().split()[1:3])
        size = 0
        for suffix in ("", "-wal"):
            with contextlib.suppress(FileNotFoundError):
                size += os.path.getsize(f"{self.database}{suffix}")
        return Usage((resident - shared) * os.sysconf("SC_PAGESIZE") / 2**20, len(os.listdir(process / "fd")), size)


def node_rescale(node: int, counts: int) -> bytes:
    """The slcan lines that allocate a node as master 0 and scale it."""
    frames = [(6, bytes.fromhex("00 4B 03 01 01 00"))]
    # Each of resolution and range limits the other, so the range goes both before and after.
    for attribute, value in ((0x11, counts * TURNS), (0x10, counts), (0x11, counts * TURNS)):
        body = struct.pack("<4BI", 0x10, 0x23, 1, attribute, value)
        frames += [(4, b"\x80\x00" + body[:6]), (4, b"\x80\x81" + body[6:])]
    frames.append((4, bytes.fromhex("00 10 23 01 0E 01")))
    return "".join(f"t{0x400 | node << 3 | message:03X}{len(data)}{data.hex()}\r" for message, data in frames).encode()
