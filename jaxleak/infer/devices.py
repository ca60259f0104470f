"""Several devices and several processes, through ``jax.sharding`` and ``jax.distributed``.

With one device and one process, everything here does nothing special.
"""

import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxleak import __version__
from jaxleak.errors import InputError
from jaxleak.infer.launchers import find_launch
from jaxleak.infer.lifeline import SILENCE, Lifeline, relay
from jaxleak.infer.rendezvous import Address, ClusterError, Member, is_loopback, meet

T = TypeVar("T")

_MOST_THREADS = 4

lifeline: Lifeline | None = None
"""The link to the other processes, once this one has joined them."""


def join_cluster(
    coordinator: str | None = None,
    processes: int | None = None,
    process_index: int | None = None,
    *,
    timeout: float = 300.0,
) -> None:
    """Make this process one of several that share the work. Call it before any other use of JAX.

    Under Slurm or Open MPI it needs no arguments. A join that fails raises `InputError`. If another
    process dies later, this one saves its checkpoint, prints one line and exits with status 4.

    Args:
        coordinator: ``"host:port"`` of process 0.
        processes: The number of processes.
        process_index: The index of this process, counted from 0.
        timeout: Seconds to wait for the others.
    """
    global lifeline
    if jax.distributed.is_initialized():
        raise InputError("this process has joined a cluster already: join only once")
    if not 0 < timeout < 1e6:
        raise InputError(f"cannot wait for {timeout} s: give a timeout between 0 and 1e6")
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    launch, job = find_launch(), ""
    if launch and None in (coordinator, processes, process_index):
        coordinator = coordinator or launch.coordinator
        processes = launch.processes if processes is None else processes
        process_index = launch.rank if process_index is None else process_index
        job = launch.job
        if not coordinator:
            raise InputError(f"{launch.name} does not say where process 0 is: give the coordinator")
    address = _address(coordinator) if coordinator else None
    if address is None or processes is None or process_index is None:
        raise InputError(
            "cannot tell where the other processes are: start them all with srun or mpirun, or "
            "give the coordinator, the number of processes and this one's index"
        )
    rank, count = int(process_index), int(processes)
    if not 0 <= rank < count:
        raise InputError(f"there is no process {rank} of {count}: count them from 0")

    precision = jax.dtypes.canonicalize_dtype(float).name
    setup = f"jaxleak {__version__} on JAX {jax.__version__} in {precision}"
    links = meet(address, Member(job, rank, count, setup), timeout)
    watch = Lifeline(rank, links)
    local = is_loopback(address[0])  # JAX listens on every interface unless it is told otherwise
    own_address = coordinator if local else f"localhost:{address[1]}"
    try:
        with _without_proxies():
            jax.distributed.initialize(
                relay(address) if rank else own_address,
                count,
                rank,
                launch.gpus if launch and launch.processes == count else None,
                cluster_detection_method="deactivate",
                heartbeat_timeout_seconds=6 * SILENCE,  # the lifeline must notice first
                shutdown_timeout_seconds=10**6,  # one process may go on alone for long
                coordinator_bind_address=coordinator if local else None,
            )
    except (RuntimeError, ValueError) as error:
        cause = f"cannot join ({str(error).splitlines()[0]}): join before any other use of JAX"
        watch.cut(cause)
        raise ClusterError(cause) from None
    # JAX has set a handler that swallows SIGTERM, of which Python knows nothing.
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)
    watch.guard_exit()
    lifeline = watch


def _address(coordinator: str) -> Address:
    host, _, port = str(coordinator).rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65536):
        raise InputError(f"the coordinator is {coordinator!r}: give it as host:port")
    return host.strip("[]"), int(port)


@contextmanager
def _without_proxies() -> Iterator[None]:
    """JAX would look for process 0 through a web proxy, and wait there."""
    hidden = {key: os.environ.pop(key) for key in list(os.environ) if "_proxy" in key.lower()}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _count_exchange() -> None:
    """Note a step that needs every process, so that one which has left is missed."""
    if lifeline:
        lifeline.exchanges += 1


def mesh() -> Mesh:
    """All devices of all processes, along one axis named ``"devices"``."""
    return Mesh(np.array(jax.devices()), ("devices",))


def _sharding(*axes: str | None) -> NamedSharding:
    return NamedSharding(mesh(), PartitionSpec(*axes))


def shard(tree: T) -> T:
    """Spread the leading axis of every array in `tree` over all devices.

    An array whose length is no multiple of the number of devices is copied to each of them.
    Every process must give the same values.
    """
    count = jax.device_count()

    def place(leaf: Any) -> jax.Array:
        divisible = np.ndim(leaf) > 0 and len(leaf) % count == 0
        return _place(leaf, _sharding("devices") if divisible else _sharding())

    return jax.device_put(tree) if count == 1 else jax.tree.map(place, tree)


def replicate(tree: T) -> T:
    """Copy every array in `tree` to all devices. Every process must give the same values."""
    if jax.device_count() == 1:
        return jax.device_put(tree)
    return jax.tree.map(lambda leaf: _place(leaf, _sharding()), tree)


def _place(leaf: Any, sharding: NamedSharding) -> jax.Array:
    if jax.process_count() == 1:
        return jax.device_put(leaf, sharding)
    _count_exchange()
    array = np.asarray(leaf)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def spread_vmap(function: Callable[..., T], *batches: Any) -> T:
    """``jax.vmap`` inside a compiled program, with the batch shared among all devices.

    The batch may have any length, and every device gets the whole result.
    """
    if (count := jax.device_count()) == 1:
        return jax.vmap(function)(*batches)
    length = len(jax.tree.leaves(batches)[0])
    rows = np.minimum(np.arange(length + -length % count), length - 1)
    split = PartitionSpec("devices")
    mapped = jax.shard_map(
        jax.vmap(function), mesh=mesh(), in_specs=split, out_specs=split, check_vma=False
    )
    results = mapped(*jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[rows], batches))
    results = jax.lax.with_sharding_constraint(results, _sharding())
    return jax.tree.map(lambda leaf: leaf[:length], results)


def shard_columns(tree: T) -> T:
    """Join the processes' own 2-D arrays side by side, and spread the columns over all devices.

    Every process must give the same shape, with as many columns for each of its devices.
    """
    if jax.device_count() == 1:
        return jax.device_put(tree)
    return jax.make_array_from_process_local_data(_sharding(None, "devices"), tree)


def collect(array: Any) -> np.ndarray:
    """Every process's `array` along a new first axis, bit for bit, in every process."""
    array = np.asarray(array)
    if jax.process_count() == 1:
        return array[None]
    _count_exchange()
    # As bytes, since JAX would round 64-bit numbers.
    rows = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(rows.tobytes(), array.dtype).reshape(-1, *array.shape)


def total(array: Any) -> np.ndarray:
    """The sum of every process's `array`, the same in all of them."""
    return np.asarray(array) if jax.process_count() == 1 else collect(array).sum(0)


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of an array that may be spread over processes."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    _count_exchange()
    return multihost_utils.process_allgather(array, tiled=True)


def map_on_cores(function: Callable[..., T], *columns: Iterable[Any]) -> Iterator[T]:
    """`map`, with a few items at once on a single CPU device: small programs use only one core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS)
    if threads == 1 or jax.device_count() > 1 or jax.default_backend() != "cpu":
        yield from map(function, *columns)
        return
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

    def call(item: tuple[Any, ...]) -> T:
        with jax.enable_x64(x64):  # a caller's own context holds only in its thread
            return function(*item)

    with ThreadPoolExecutor(threads) as pool:
        running = deque[Future[T]]()
        for item in zip(*columns, strict=True):
            running.append(pool.submit(call, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def is_writer() -> bool:
    """Whether this is the one process that writes results."""
    return jax.process_index() == 0
