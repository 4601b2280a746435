"""Clients of the gateway's Modbus server."""

import random
import selectors
import socket
import struct
import time

from harness import TIMEOUT_S, BenchError

# The registers of one channel, and the channels that fit into one request.
BLOCK = 16
MAX_BLOCKS = 7
# The MBAP header, the function and the byte count.
REPLY_HEADER = 9
QUALITY_OFFSET = 6
GOOD = 2


def requests(channels: int, per_request: int) -> list[tuple[int, int]]:
    """The address and quantity of each read, for blocks that follow each other from address 0."""
    end = channels * BLOCK
    quantity = per_request * BLOCK
    return [(address, min(quantity, end - address)) for address in range(0, end, quantity)]


class Client:
    """Reads all channels once a period, with one request at a time, as a PLC does."""

    def __init__(self, port: int, reads: list[tuple[int, int]]) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), TIMEOUT_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.setblocking(False)
        self.reads = reads
        self.due = 0.0
        self.step: int | None = None
        self.sent_at = 0.0
        self.scan_began_at = 0.0
        self.received = b""

    def send(self, step: int) -> None:
        self.step = step
        self.sent_at = time.perf_counter()
        if step == 0:
            self.scan_began_at = self.sent_at
        self.socket.sendall(struct.pack(">HHHBBHH", step, 0, 6, 1, 3, *self.reads[step]))

    def receive(self, answers: list[float], scans: list[float]) -> None:
        assert self.step is not None
        data = self.socket.recv(4096)
        now = time.perf_counter()
        self.received += data
        if not data or self.received[7:8] > b"\x03":
            raise BenchError(f"the server hung up or gave an exception: {self.received.hex()}")
        quantity = self.reads[self.step][1]
        if len(self.received) < REPLY_HEADER + 2 * quantity:
            return
        registers = struct.unpack_from(f">{quantity}H", self.received, REPLY_HEADER)
        if set(registers[QUALITY_OFFSET::BLOCK]) != {GOOD}:
            raise BenchError("a channel was not good")
        self.received = b""
        answers.append(now - self.sent_at)
        if self.step + 1 < len(self.reads):
            self.send(self.step + 1)
        else:
            self.step = None
            scans.append(now - self.scan_began_at)


def read_for(seconds: float, clients: list[Client], period: float) -> tuple[list[float], list[float]]:
    """The seconds that each request took, and each scan of all channels."""
    answers: list[float] = []
    scans: list[float] = []
    start = time.perf_counter()
    phases = random.Random(1)
    with selectors.DefaultSelector() as selector:
        for client in clients:
            selector.register(client.socket, selectors.EVENT_READ, client)
            client.due = start + phases.uniform(0, period)
        end = start + seconds
        # A scan that is under way at the end is finished.
        while (now := time.perf_counter()) < end or any(client.step is not None for client in clients):
            if now > end + TIMEOUT_S:
                raise BenchError("the server does not answer")
            waiting = [client for client in clients if client.step is None and now < end]
            for client in waiting:
                if client.due <= now:
                    client.due += period
                    client.send(0)
            next_due = min((client.due for client in waiting if client.step is None), default=now + period)
            for key, _ in selector.select(max(next_due - now, 0)):
                key.data.receive(answers, scans)
    if not scans:
        raise BenchError("no client read all channels")
    return sorted(answers), sorted(scans)
