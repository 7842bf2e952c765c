"""What the server costs for a pack of 400 cells whose state changes ten times a second.

The server runs in a process of its own, and it is that process's CPU time that is counted.
"""

import asyncio
import multiprocessing
import re
import socket
import statistics
import time
from contextlib import contextmanager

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
        tasks.create_task(transport.run(plain, theirs, None, 100, never))
        while True:
            await asyncio.sleep(0.1 - time.monotonic() % 0.1)
            backend.board.post(state)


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


if __name__ == "__main__":
    print(f"GET of a {CELLS}-cell state: {state_ratio():.2f}x FastAPI returning constant bytes")
