"""Several devices and several processes, through ``jax.sharding`` and ``jax.distributed``.

With one device and one process, everything here does nothing special.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec


T = TypeVar("T")


def mesh() -> Mesh:
    """All devices of all processes, along one axis named ``"devices"``."""
    return Mesh(np.array(jax.devices()), ("devices",))


def _sharding(*axes: str) -> NamedSharding:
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


def shard_own(tree: T) -> T:
    """Join the processes' own arrays, of one shape and with one row per local device."""
    if jax.device_count() == 1:
        return jax.device_put(tree)
    return jax.make_array_from_process_local_data(_sharding("devices"), tree)


def collect(array: Any) -> np.ndarray:
    """Every process's `array` along a new first axis, bit for bit, in every process."""
    array = np.asarray(array)
    if jax.process_count() == 1:
        return array[None]
    # As bytes, since JAX would round 64-bit numbers.
    rows = multihost_utils.process_allgather(np.frombuffer(array.tobytes(), np.uint8))
    return np.frombuffer(rows.tobytes(), array.dtype).reshape(-1, *array.shape)


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of an array that may be spread over processes."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


def is_writer() -> bool:
    """Whether this is the one process that writes results."""
    return jax.process_index() == 0
