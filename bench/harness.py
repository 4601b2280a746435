"""What the benchmarks share: starting programs on loopback, and reading what they cost."""

import contextlib
import ctypes
import json
import os
import pwd
import random
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# As in tests/interop/env.sh.
CACHE = Path(os.getenv("ENCGATE_CACHE") or Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "encgate"))
TIMEOUT_S = 60
PR_SET_PDEATHSIG = 1
LIBC = ctypes.CDLL(None)
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))

Process = subprocess.Popen[bytes]
Row = dict[str, Any]


class BenchError(Exception):
    """A measurement could not be taken."""


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder, which a signal removes too, and descriptors enough for thousands of devices."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 65536), hard_limit))
    with tempfile.TemporaryDirectory(prefix="encgate-bench-") as temporary:
        yield Path(temporary)


def executable(path: str) -> Path:
    """For argparse."""
    if not (found := shutil.which(os.path.expanduser(path))):
        raise ValueError(path)
    return Path(found).absolute()


def free_ports(count: int) -> int:
    """The first of `count` free ports in a row, below those that the kernel gives to clients."""
    for _ in range(100):
        first = random.randrange(10000, 32768 - count)
        with contextlib.suppress(OSError):
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return first
    raise BenchError(f"found no {count} free ports in a row")


@contextlib.contextmanager
def started(command: list[str], folder: Path, **streams: Any) -> Iterator[Process]:
    """Run a command in a process group that ends with the block. The command also ends if this script is killed."""
    with subprocess.Popen(
        command,
        cwd=folder,
        start_new_session=True,
        preexec_fn=lambda: LIBC.prctl(PR_SET_PDEATHSIG, signal.SIGKILL),  # noqa: PLW1509 (there are no threads)
        **{"stdin": subprocess.DEVNULL, **streams},
    ) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


@contextlib.contextmanager
def mosquitto(folder: Path, port: int, settings: str = "") -> Iterator[Process]:
    binary = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not binary:
        raise BenchError("mosquitto is not installed")
    config = folder / "mosquitto.conf"
    config.write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n"
        "max_queued_messages 1000000\nmax_inflight_messages 65535\nlog_type error\n"
        f"user {pwd.getpwuid(os.getuid()).pw_name}\n{settings}"
    )
    with started([binary, "-c", str(config)], folder, stderr=subprocess.DEVNULL) as broker:
        for _ in range(TIMEOUT_S * 50):
            with contextlib.suppress(ConnectionRefusedError):
                socket.create_connection(("127.0.0.1", port)).close()
                break
            time.sleep(0.02)
        else:
            raise BenchError("mosquitto did not start")
        yield broker


class Simulator:
    """`encgate sim`, with its devices' addresses and its typed commands."""

    def __init__(self, stack: contextlib.ExitStack, binary: Path, folder: Path, *arguments: str) -> None:
        command = [str(binary), "sim", "--modbus", "127.0.0.1:0", "--can", "slcan+tcp://127.0.0.1:0", *arguments]
        self.process = stack.enter_context(started(command, folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        self.addresses = {name: address for name, _, address in map(str.split, iter(self._line, "ready"))}

    def _line(self) -> str:
        assert self.process.stdout
        if not (line := self.process.stdout.readline()):
            raise BenchError("the simulator ended")
        return line.decode().strip()

    def do(self, command: str) -> str:
        assert self.process.stdin
        os.write(self.process.stdin.fileno(), f"{command}\n".encode())
        if not (answer := self._line()).startswith("ok"):
            raise BenchError(f"the simulator answers {command!r} with {answer!r}")
        return answer

    def show(self, device: str) -> dict[str, str]:
        return dict(pair.split("=") for pair in self.do(f"show {device}").split()[1:])

    def connect(self, device: str) -> socket.socket:
        """To an SFA, or to a node's bus."""
        return socket.create_connection(("127.0.0.1", int(self.addresses[device].rpartition(":")[2])), TIMEOUT_S)


def gateway_tables(mqtt_port: int, http_port: int, opcua_port: int | None, *, batch: bool = False) -> list[str]:
    """The gateway as users run it."""
    return [
        '[gateway]\nid = "bench"\ndata_dir = "data"',
        f'[mqtt]\nurl = "mqtt://127.0.0.1:{mqtt_port}"' + '\nbatch = "100ms"' * batch,
        f'[opcua]\nlisten = "127.0.0.1:{opcua_port}"' if opcua_port else "",
        f'[http]\nlisten = "127.0.0.1:{http_port}"',
    ]


def configure(binary: Path, folder: Path, tables: list[str]) -> list[str]:
    """Writes the configuration and returns the command that runs it."""
    config = folder / "encgate.toml"
    # In one step, since a gateway that is just starting may be reading it.
    draft = config.with_suffix(".new")
    draft.write_text("\n\n".join(tables) + "\n")
    draft.replace(config)
    return [str(binary), "run", "--config", str(config)]


def api(port: int, route: str, body: object = None, token: str = "") -> Any:
    """A GET, or with a body a POST."""
    headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"http://127.0.0.1:{port}/api/v1/{route}", data, headers)
    with HTTP.open(request, timeout=TIMEOUT_S) as answer:
        return json.load(answer)


def wait_for(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT_S
    while not condition():
        if time.monotonic() > deadline:
            raise BenchError(f"waited {TIMEOUT_S} s for {what}")
        time.sleep(0.1)


def wait_until_online(http_port: int, devices: int) -> None:
    for _ in range(TIMEOUT_S * 5):
        with contextlib.suppress(OSError):
            if api(http_port, "status")["encoders_online"] == devices:
                return
        time.sleep(0.2)
    raise BenchError("the encoders did not come online")


def usage(*leaders: Process) -> tuple[float, float, int]:
    """CPU seconds, resident MiB and threads of these processes and their descendants."""
    cpu = 0.0
    pages = 0
    threads = 0
    sessions = {leader.pid for leader in leaders}
    for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
        with contextlib.suppress(OSError):
            stat = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
            # By its session or by its parent, since each child of PostgreSQL begins a session.
            if int(stat[3]) in sessions or int(stat[1]) in sessions:
                cpu += time.clock_gettime(~pid << 3 | 2)  # the clock that clock_getcpuclockid names
                cpu += (int(stat[13]) + int(stat[14])) / os.sysconf("SC_CLK_TCK")  # children that have ended
                threads += int(stat[17])
                pages += int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return cpu, pages * resource.getpagesize() / 2**20, threads


def print_rows(rows: list[Row], columns: dict[str, str], *, as_json: bool) -> None:
    if as_json:
        print(*map(json.dumps, rows), sep="\n")
        return
    cells = [list(columns.values())] + [["-" if r.get(key) is None else str(r[key]) for key in columns] for r in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for name, *figures in cells:
        print(name.ljust(widths[0]), *map(str.rjust, figures, widths[1:]), sep="  ")
