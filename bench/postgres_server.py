"""A PostgreSQL server of the benchmark's own, with the default settings."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from harness import TIMEOUT_S, BenchError, started, wait_for

# The server refuses to run as root.
AS_OWNER = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups", "--pdeathsig=QUIT"] * (
    os.geteuid() == 0
)


def program(name: str) -> str:
    """Debian keeps the server's programs off the PATH."""
    found = max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default=None) or shutil.which(name)
    if not found:
        raise BenchError("PostgreSQL is not installed")
    return str(found)


def postgres_table(port: int) -> str:
    return f'[postgres]\nurl = "postgres://postgres@127.0.0.1:{port}"'


class Postgres:
    """It runs from the start, and its data goes with `stack`. `settings` are options of the program `postgres`."""

    def __init__(self, stack: contextlib.ExitStack, port: int, *settings: str) -> None:
        self.port = port
        self.settings = [f"--port={port}", "--listen_addresses=127.0.0.1", "--unix_socket_directories=", *settings]
        self.login = ["-h", "127.0.0.1", "-p", str(port), "-U", "postgres"]
        self.data = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="encgate-postgres-")))
        if AS_OWNER:
            shutil.chown(self.data, "postgres", "postgres")
        options = ["--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C", "--no-sync"]
        initdb = [*AS_OWNER, program("initdb"), *options, str(self.data)]
        if subprocess.run(initdb, cwd=self.data, check=False, stdout=subprocess.DEVNULL).returncode:
            raise BenchError("initdb failed")
        self.scope = stack.enter_context(contextlib.ExitStack())
        self.start()
        self.wait_until_ready()

    def start(self) -> None:
        command = [*AS_OWNER, program("postgres"), "-D", str(self.data), *self.settings]
        self.process = self.scope.enter_context(started(command, self.data, stderr=subprocess.DEVNULL))
        self.scope.callback(self._end, signal.SIGQUIT)

    def wait_until_ready(self) -> None:
        is_ready = [program("pg_isready"), "-q", *self.login]
        wait_for(lambda: subprocess.run(is_ready, check=False).returncode == 0, "PostgreSQL to start")

    def stop(self) -> None:
        """A fast shutdown: it ends the sessions, and writes a checkpoint."""
        self._end(signal.SIGINT)
        self.scope.close()

    def crash(self) -> None:
        """An immediate shutdown: its processes exit at once, and the next start recovers from the log."""
        self.scope.close()

    def _end(self, how: signal.Signals) -> None:
        self.process.send_signal(how)
        self.process.wait(TIMEOUT_S)

    def query(self, statement: str) -> str:
        psql = [program("psql"), "-XAt", *self.login, "-c", statement]
        done = subprocess.run(psql, check=False, capture_output=True, text=True)
        if done.returncode:
            raise BenchError(f"PostgreSQL fails a query: {done.stderr}")
        return done.stdout.strip()

    def numbers(self, statement: str) -> list[float]:
        """The one row of a query."""
        return [float(cell or "nan") for cell in self.query(statement).split("|")]
