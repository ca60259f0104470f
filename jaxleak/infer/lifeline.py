"""The processes of a job watch each other, so that all end, with one line, when one does.

Left to JAX, the others would wait for ever in a sum over processes, or abort. They cannot be sent
an exception there, so a thread saves the checkpoint and ends the process.
"""

import atexit
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import NoReturn

from jaxleak.infer.launchers import LOOPBACK
from jaxleak.infer.rendezvous import Address, ClusterError, connect, receive, send

LOST = 4
"""The exit status when a join fails, or another process dies."""
SILENCE = 100  # seconds without a sign of life, after which a process counts as dead

before_exit: list[Callable[[], None]] = []
"""What must be saved when another process ends the job."""


class Lifeline:
    """Process 0's links to all the others, or another's link to process 0."""

    def __init__(self, rank: int, links: dict[int, socket.socket]) -> None:
        self.rank, self.links = rank, links
        self.exchanges = 0  # steps that need all processes, which this one has begun
        self._finished: dict[int, int] = {}  # the exchanges of those that have come to their end
        self._silent = dict.fromkeys(links, 0)
        self._ending = threading.RLock()
        for other, link in links.items():
            link.settimeout(None)
            _in_background(self._listen, other, link)
        _in_background(self._pulse)

    def guard_exit(self) -> None:
        """Make this process's own end known to the others, whether it is good or bad."""
        show = sys.excepthook

        def failed(
            kind: type[BaseException], error: BaseException, at: TracebackType | None
        ) -> None:
            time.sleep(0.5)  # if the cause is another's death, `_listen` says so first
            with self._ending:
                show(kind, error, at)
                self.abandon(1, f"{kind.__name__}: {str(error).strip().partition(chr(10))[0]}")

        sys.excepthook = failed
        atexit.register(self._finish)

    def _finish(self) -> None:
        """JAX's own exit comes next, and waits until every process has come to its end."""
        self._finished[self.rank] = self.exchanges
        self._tell(finished=self.exchanges)

    def abandon(self, status: int, line: str, *, show: bool = False) -> NoReturn:
        """End this process and all the others with `status`, and give them `line` as the cause."""
        self._end(status, f"process {self.rank} ended the job: {line}", line if show else None)

    def cut(self, cause: str) -> None:
        """End the others, and stop watching them."""
        links, self.links = self.links, {}
        send(*links.values(), status=LOST, cause=f"process {self.rank} ended the job: {cause}")

    def _end(self, status: int, cause: str, line: str | None) -> NoReturn:
        with self._ending:
            try:
                for save in before_exit:
                    save()
            finally:
                with suppress(OSError, ValueError):
                    sys.stdout.flush()
                    if line:
                        os.write(2, f"jaxleak: {line}\n".encode(errors="backslashreplace"))
                self._tell(status=status, cause=cause[:1000])
                os._exit(status)  # JAX's own way out would wait for the others

    def _lose(self, other: int, how: str) -> None:
        cause = f"error: process {other} {how}: see its log, and start the job again"
        if self.links:
            self._end(LOST, cause, cause)

    def _tell(self, **message: object) -> None:
        send(*self.links.values(), **message)

    def _listen(self, other: int, link: socket.socket) -> None:
        while (message := receive(link)) and self.links:
            self._silent[other] = 0
            if "status" in message:
                self._end(message["status"], message["cause"], message["cause"])
            if "finished" in message:
                self._finished[other] = message["finished"]
        # A link may close once both ends have finished, or the script has left the cluster itself.
        joined = sys.modules["jax"].distributed.is_initialized()
        if other not in self._finished or (joined and self.rank not in self._finished):
            self._lose(other, "died")

    def _pulse(self) -> None:
        """Seconds are counted, not read off the clock, so that a job may be suspended."""
        while self.links:
            time.sleep(1.0)
            self._tell(alive=True)
            for other in self.links:
                self._silent[other] += 1
                if self._silent[other] > SILENCE and other not in self._finished:
                    self._lose(other, f"has not answered for {SILENCE} s")
                if self._finished.get(other, self.exchanges) < self.exchanges:
                    self._lose(other, "left before the shared work was done")


def relay(address: Address) -> str:
    """A local ``host:port`` that leads to `address`, but stays open when that closes.

    JAX aborts the moment that it loses process 0, before the lifeline could say why.
    """
    server = socket.create_server((LOOPBACK, 0))

    def copy(source: socket.socket, target: socket.socket) -> None:
        with suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                target.sendall(data)

    def serve() -> None:
        kept = []
        with suppress(OSError, ClusterError):
            while True:
                near, far = server.accept()[0], connect(address, SILENCE)
                far.settimeout(None)
                kept.append((near, far))
                _in_background(copy, near, far)
                _in_background(copy, far, near)

    _in_background(serve)
    return f"{LOOPBACK}:{server.getsockname()[1]}"


def _in_background(function: Callable[..., None], *args: object) -> None:
    threading.Thread(target=function, args=args, daemon=True).start()
