"""Several devices and several processes, through ``jax.sharding`` and ``jax.distributed``.

With one device and one process, everything here does nothing special.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxleak.errors import InputError

T = TypeVar("T")

_MOST_THREADS = 4
_LAUNCHERS = ("SLURM_JOB_ID", "OMPI_COMM_WORLD_SIZE")


def join_cluster(
    coordinator: str | None = None,
    processes: int | None = None,
    process_index: int | None = None,
    *,
    timeout: float = 300.0,
) -> None:
    """Make this process one of several that share the work. Call it before any other use of JAX.

    Under Slurm or Open MPI it needs no arguments.

    Args:
        coordinator: ``"host:port"`` of process 0.
        processes: How many there are.
        process_index: Which one this is, from 0.
        timeout: Seconds to wait for the others.
    """
    index = process_index
    if processes is not None and index is not None and not 0 <= index < processes:
        raise InputError(f"there is no process {index} of {processes}: count them from 0")
    host, _, port = (coordinator or "host:1").rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"the coordinator is {coordinator!r}: give it as host:port")
    given = None not in (coordinator, processes, index)
    if not given and not any(name in os.environ for name in _LAUNCHERS):
        raise InputError(
            "cannot tell where the other processes are: start them all with srun or mpirun, or "
            "give the coordinator, the number of processes and this one's index"
        )
    # JAX listens on every interface by default; processes on one machine need only loopback.
    local = host in ("localhost", "127.0.0.1", "[::1]")
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            index,
            cluster_detection_method="deactivate" if given else None,
            initialization_timeout=max(1, round(timeout)),
            coordinator_bind_address=coordinator if local else None,
        )
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"cannot join a cluster ({str(error).splitlines()[0]}): join once, before any other "
            "use of JAX, and check that every process can reach the coordinator"
        ) from None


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
    array = np.asarray(leaf)
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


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
