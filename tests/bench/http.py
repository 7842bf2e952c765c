"""What the server costs for a pack of 400 cells whose state changes ten times a second.

The server runs in a process of its own, and it is that process's CPU time that is counted.
"""

import asyncio
import multiprocessing
import re
import selectors
import socket
import statistics
import time
from contextlib import ExitStack, contextmanager

from fastapi import FastAPI, Response

from packwatch.api import server, transport
from packwatch.api.settings import ServerSettings
from tests.api.staged import Staged, make_state

CELLS = 400
PATH = "/api/v1/packs/rig"


async def _serve(pipe):
    state, settings, never = make_state(cells=CELLS), ServerSettings(port=0), asyncio.Event()
    backend, plain = Staged(state), FastAPI()
    constant = backend.board.packs["rig"].body

    @plain.get(PATH)
    async def constant_bytes():
        return Response(constant, media_type="application/json")

    ours, theirs = server.listen(settings), server.listen(settings)
    pipe.send((ours.getsockname()[1], theirs.getsockname()[1]))
    asyncio.get_running_loop().add_reader(pipe, lambda: (pipe.recv(), pipe.send(time.process_time())))
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(server.serve(backend, settings, ours, never))
        tasks.create_task(transport.run(plain, theirs, None, never))
        while True:
            await asyncio.sleep(0.1 - time.monotonic() % 0.1)
            backend.board.post({"posted_s": time.monotonic(), **state})


def _run(pipe):
    asyncio.run(_serve(pipe))


@contextmanager
def _server():
    """The two ports, and a function that reads the server's CPU time."""
    pipe, far_end = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=_run, args=[far_end])
    process.start()
    try:
        yield pipe.recv(), lambda: pipe.send(None) or pipe.recv()
    finally:
        process.kill()
        process.join()


def _get(port, times):
    with socket.create_connection(("127.0.0.1", port)) as client:
        buffer = bytearray(1 << 20)
        for _ in range(times):
            client.sendall(f"GET {PATH} HTTP/1.1\r\nHost: localhost\r\nAccept: */*\r\n\r\n".encode())
            received = client.recv_into(buffer)
            assert buffer.startswith(b"HTTP/1.1 200")
            head = buffer[: buffer.index(b"\r\n\r\n") + 4]
            size = len(head) + int(re.search(rb"content-length: (\d+)", head)[1])
            while received < size:
                received += client.recv_into(buffer)


def state_ratio(rounds=15, requests=500):
    """Requests for the state per CPU second, over those for constant bytes of its size from FastAPI."""
    with _server() as (ports, cpu_s):

        def cost(port):
            began = cpu_s()
            _get(port, requests)
            return cpu_s() - began

        for port in ports:
            _get(port, 100)
        return statistics.median(cost(ports[1]) / cost(ports[0]) for _ in range(rounds))


class _Client:
    """Reads WebSocket messages without decoding them, so that the clients leave a core to the server."""

    buffer = bytearray(1 << 20)

    def __init__(self, port):
        self.socket = socket.create_connection(("127.0.0.1", port))
        self.socket.sendall(
            f"GET {PATH}/stream HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
            f"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode()
        )
        head = b""
        while not head.endswith(b"\r\n\r\n"):
            head += self.socket.recv(1)
        assert head.startswith(b"HTTP/1.1 101")
        self.left = 0

    def read(self):
        """When the state was posted, once all of it has arrived."""
        if not self.left:
            head = self.socket.recv(50, socket.MSG_WAITALL)
            assert head[:2] == b"\x81\x7f", "a text message with a length of eight bytes"
            self.left = int.from_bytes(head[2:10]) - 40
            self.posted_s = float(re.search(rb'"posted_s":([\d.]+)', head)[1])
        self.left -= self.socket.recv_into(self.buffer, self.left)
        return None if self.left else self.posted_s


def stream_cost(clients=100, seconds=10):
    """The share of a core, the 99th percentile from posting to client in s, and messages a client and s."""
    with _server() as ((port, _), cpu_s), selectors.DefaultSelector() as selector, ExitStack() as stack:
        _get(port, 1)
        time.sleep(0.2)
        for client in (_Client(port) for _ in range(clients)):
            selector.register(stack.enter_context(client.socket), selectors.EVENT_READ, client)
        for duration in (2, seconds):  # The first pass only catches up.
            delays, began, cpu_began = [], time.monotonic(), cpu_s()
            while time.monotonic() - began < duration:
                for key, _ in selector.select():
                    if posted_s := key.data.read():
                        delays.append(time.monotonic() - posted_s)
        share = (cpu_s() - cpu_began) / seconds
    return share, statistics.quantiles(delays, n=100)[-1], len(delays) / clients / seconds


if __name__ == "__main__":
    print(f"GET of a {CELLS}-cell state: {state_ratio():.2f}x FastAPI returning constant bytes")
    share, delay_s, rate = stream_cost()
    print(
        f"100 streams of {rate:.1f} states a second: {share:.1%} of a core, "
        f"{delay_s * 1e3:.0f} ms from posting to client at the 99th percentile"
    )
