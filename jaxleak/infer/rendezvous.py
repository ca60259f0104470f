"""The processes of a job meet at process 0 before JAX links them.

JAX aborts a process whose join fails. Here each way to fail is a `ClusterError` instead.
"""

import json
import socket
import time
from contextlib import suppress
from typing import Any, NamedTuple

from jaxleak.errors import InputError

Address = tuple[str, int]
_LONGEST = 1 << 14  # bytes of a message
_PATIENCE = 5.0  # seconds for a message that is due, or has begun


class ClusterError(InputError):
    """The processes of a job could not be joined."""


class Member(NamedTuple):
    """What a process says of itself. `setup` must be the same in all of a `job`."""

    job: str
    rank: int
    processes: int
    setup: str


def send(*links: socket.socket, **message: Any) -> None:
    """A broken link is for its reader to find."""
    for link in links:
        with suppress(OSError):
            link.sendall(json.dumps(message).encode() + b"\n")


def receive(link: socket.socket) -> dict[str, Any]:
    """The next message. It is empty if the link is broken, or speaks another language."""
    with suppress(OSError, ValueError, TypeError), link.makefile("rb", buffering=0) as stream:
        return {**json.loads(stream.readline(_LONGEST))}
    return {}


def meet(address: Address, me: Member, timeout: float) -> dict[int, socket.socket]:
    """Wait for all processes. Returns process 0's links to the others, or another's link to it."""
    return {0: _call(address, me, timeout)} if me.rank else _gather(address, me, timeout)


def is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


def _listen(host: str, port: int) -> socket.socket:
    """On every interface, unless all processes are on this machine."""
    host = host if is_loopback(host) else ""
    both = not host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if both or ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, dualstack_ipv6=both)
    except OSError as error:
        raise ClusterError(
            f"process 0 cannot listen on port {port} ({str(error.strerror).split(' (')[0]}): "
            "give the coordinator a free port, and only one process the index 0"
        ) from None


def _gather(address: Address, me: Member, timeout: float) -> dict[int, socket.socket]:
    links: dict[int, socket.socket] = {}
    deadline, fault = time.monotonic() + timeout, None
    with _listen(*address) as server:
        while not fault and (absent := set(range(1, me.processes)) - set(links)):
            server.settimeout(max(deadline - time.monotonic(), 1e-3))
            try:
                fault = _admit(server.accept()[0], me, links)
            except TimeoutError:
                fault = (
                    f"process {min(absent)} did not join within {timeout:g} s ({len(absent)} of "
                    f"{me.processes} are missing): start every process with the same coordinator, "
                    "or wait longer (--join-timeout)"
                )
    send(*links.values(), refused=fault)
    if fault:
        for link in links.values():
            link.close()
        raise ClusterError(fault)
    return links


def _admit(link: socket.socket, me: Member, links: dict[int, socket.socket]) -> str | None:
    """Add the caller to `links`, or say why the job cannot run. A stranger is only turned away."""
    link.settimeout(_PATIENCE)
    other, fault = receive(link), None
    if set(other) == set(Member._fields) and other["job"] == me.job:
        if (count := other["processes"]) != me.processes:
            fault = f"counts {count} processes, and process 0 {me.processes}: give all one number"
        elif other["setup"] != me.setup:
            fault = f"runs {other['setup']}, and process 0 {me.setup}: set all up alike"
        elif links.setdefault(other["rank"], link) is link:
            return None
        else:
            fault = "was started twice: give each process its own index"
        fault = f"process {other['rank']} {fault}"
    send(link, refused=fault or "another job has the coordinator's port: give this one a free port")
    link.close()
    return fault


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
    silence = (
        f"{address[0]}:{address[1]} did not let this process join within {timeout:g} s: check "
        "that process 0 is still waiting there, and that all the others were started"
    )
    if fault := receive(link).get("refused", silence):
        link.close()
        raise ClusterError(fault)
    return link
