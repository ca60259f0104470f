"""The processes of a job meet at process 0 before JAX links them.

JAX aborts a process whose join fails. Here each way to fail is a `ClusterError` instead.
"""

import json
import selectors
import socket
import time
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from jaxleak.errors import InputError

Address = tuple[str, int]
_LONGEST = 1 << 14  # bytes of a message
_PATIENCE = 5.0  # seconds for the rest of a message that has begun


class ClusterError(InputError):
    """The processes of a job could not be joined."""


class Member(NamedTuple):
    """What a process says of itself. `setup` must be the same in all of a `job`."""

    job: str
    rank: int
    processes: int
    setup: str


def send(link: socket.socket, **message: Any) -> None:
    """A broken link is for its reader to find."""
    with suppress(OSError):
        link.sendall(json.dumps(message).encode() + b"\n")


def receive(link: socket.socket) -> dict[str, Any]:
    """The next message. It is empty if the link is broken, or speaks another language."""
    line = b""
    with suppress(OSError, ValueError):
        while len(line) < _LONGEST and (byte := link.recv(1)) not in (b"", b"\n"):
            line += byte
        if isinstance(message := json.loads(line), dict):
            return message
    return {}


def meet(address: Address, me: Member, timeout: float) -> dict[int, socket.socket]:
    """Wait for all processes. Returns process 0's links to the others, or another's link to it."""
    links = _gather(address, me, timeout) if me.rank == 0 else {0: _call(address, me, timeout)}
    for link in links.values():
        link.settimeout(None)
    return links


def is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


def _listen(address: Address) -> socket.socket:
    """On every interface, unless all processes are on this machine."""
    host, port = address
    try:
        if is_loopback(host):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            return socket.create_server(address, family=family)
        if socket.has_dualstack_ipv6():
            return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
        return socket.create_server(("", port))
    except OSError as error:
        raise ClusterError(
            f"process 0 cannot listen on port {port} ({str(error.strerror).split(' (')[0]}): "
            "give the coordinator a free port, and only one process the index 0"
        ) from None


def _gather(address: Address, me: Member, timeout: float) -> dict[int, socket.socket]:
    links: dict[int, socket.socket] = {}
    deadline = time.monotonic() + timeout
    with ExitStack() as opened:
        try:
            with _listen(address) as server, selectors.DefaultSelector() as waiting:
                waiting.register(server, selectors.EVENT_READ)
                while len(links) < me.processes - 1:
                    if (left := deadline - time.monotonic()) <= 0:
                        raise ClusterError(
                            _absent(set(range(1, me.processes)) - set(links), timeout)
                        )
                    for key, _ in waiting.select(left):
                        if key.fileobj is server:
                            link = opened.enter_context(server.accept()[0])
                            link.settimeout(_PATIENCE)
                            waiting.register(link, selectors.EVENT_READ, link)
                        else:
                            waiting.unregister(key.data)
                            _admit(key.data, me, links)
        except ClusterError as error:
            for link in links.values():
                send(link, refused=str(error))
            raise
        opened.pop_all()
    for link in links.values():
        send(link, complete=True)
    return links


def _absent(ranks: set[int], timeout: float) -> str:
    names = ", ".join(map(str, sorted(ranks)[:8])) + ", ..." * (len(ranks) > 8)
    return (
        f"process {names} did not join within {timeout:g} s: start every process with the same "
        "coordinator, or wait longer (--join-timeout)"
    )


def _admit(link: socket.socket, me: Member, links: dict[int, socket.socket]) -> None:
    """Add the caller to `links`. A stranger is turned away, and does not end the meeting."""
    message = receive(link)
    if set(message) != set(Member._fields) or message["job"] != me.job:
        send(link, refused="another job has the coordinator's port: give this one a free port")
        link.close()
        return
    other = Member(**message)
    if other.processes != me.processes:
        fault = f"counts {other.processes} processes, and process 0 counts {me.processes}"
        cure = "give all the same number"
    elif other.setup != me.setup:
        fault, cure = f"runs {other.setup}, and process 0 {me.setup}", "set all up alike"
    elif other.rank in links:
        fault, cure = "was started twice", "give each process its own index"
    else:
        links[other.rank] = link
        return
    send(link, refused=(text := f"process {other.rank} {fault}: {cure}"))
    raise ClusterError(text)


def connect(address: Address, timeout: float) -> socket.socket:
    """A connection to process 0, which may not be listening yet."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            return socket.create_connection(address, max(deadline - time.monotonic(), 0.1))
        except (OSError, UnicodeError) as error:
            if time.monotonic() >= deadline or not isinstance(error, OSError):
                raise ClusterError(
                    f"cannot reach process 0 at {address[0]}:{address[1]} within {timeout:g} s "
                    f"({getattr(error, 'strerror', None) or error}): check that it runs there, or "
                    "wait longer (--join-timeout)"
                ) from None
            time.sleep(0.1)


def _call(address: Address, me: Member, timeout: float) -> socket.socket:
    link = connect(address, timeout)
    link.settimeout(timeout + 1)  # process 0 gives up first, and says who is missing
    send(link, **me._asdict())
    answer = receive(link)
    if answer.get("complete"):
        return link
    link.close()
    raise ClusterError(
        answer.get("refused")
        or f"{address[0]}:{address[1]} did not let this process join within {timeout:g} s: check "
        "that process 0 is still waiting there, and that all the others were started"
    )
