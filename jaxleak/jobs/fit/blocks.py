"""Event columns as padded blocks on the devices. Lists of about one length get one shape."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from jaxleak.errors import InputError
from jaxleak.infer.devices import collect, shard_columns
from jaxleak.infer.events.tables import Block, Problem

_WIDTH = 2**13
_ROOMS = (2**7, 2**9)  # blocks: for a million events, and for four


def pack(segments: Sequence[Block], blanks: Block) -> tuple[Block, np.ndarray, np.int32]:
    """This process's columns of each segment as blocks, the segment of each, and how many are used.

    `blanks` has the value that pads each column. Every device gets an equal part of each block.
    """
    devices = jax.local_device_count()
    if np.ptp(collect(devices)):
        raise InputError("the processes have different numbers of devices: give each as many")
    lengths = collect([len(block.x) for block in segments]).max(0)
    # A block that fits the cache is fastest on a CPU; an accelerator needs much work in each.
    largest = _WIDTH if jax.default_backend() == "cpu" else 2**18
    width = devices * int(
        np.clip(4 ** round(math.log(lengths.mean() / devices / 8, 4)), 1024, largest)
    )
    own = -(-lengths // width)
    count = _rounded_up(int(own.sum()))
    starts = np.cumsum([0, *own]) * width
    real = np.dtype(jax.dtypes.canonicalize_dtype(float))

    def column(blank: float, *parts: np.ndarray) -> Array | np.ndarray:
        packed = _aligned_zeros(
            count * width, np.dtype(np.int32) if isinstance(blank, int) else real
        )
        for start, stop, part in zip(starts, [*starts[1:-1], None], parts, strict=False):
            packed[start : start + len(part)] = part
            packed[start + len(part) : stop] = blank
        return shard_columns(packed.reshape(count, width))

    owner = np.repeat(np.arange(len(own), dtype=np.int32), own)
    events = jax.tree.map(column, blanks, *segments)
    return events, np.pad(owner, (0, count - len(owner)), "edge"), np.int32(len(owner))


def with_room(problem: Problem) -> Problem:
    """The same events in one of two shapes, so that the fit of another list compiles nothing.

    The blocks beyond `used` are never read.
    """
    owner, width = np.asarray(problem.owner)[: int(problem.used)], problem.events.live.shape[1]
    lengths = np.bincount(owner) * width
    own = -(-lengths // _WIDTH)
    room = next((blocks for blocks in _ROOMS if own.sum() <= blocks), None)
    if room is None or width > _WIDTH or jax.device_count() > 1:
        return problem
    firsts, starts = np.cumsum([0, *lengths]), np.cumsum([0, *own]) * _WIDTH

    def column(values: Array, blank: float | None = None) -> Array:
        flat = np.asarray(values).ravel()
        packed = _aligned_zeros(room * _WIDTH, flat.dtype)
        for first, length, start, stop in zip(firsts, lengths, starts, starts[1:], strict=False):
            packed[start : start + length] = flat[first : first + length]
            packed[start + length : stop] = flat[first] if blank is None else blank
        return jax.device_put(packed.reshape(room, _WIDTH))

    events = jax.tree.map(column, problem.events._replace(live=None))  # type: ignore[arg-type]
    owner = np.repeat(np.arange(len(own), dtype=np.int32), own)
    return replace(
        problem,
        events=events._replace(live=column(problem.events.live, 0.0)),
        owner=jax.device_put(np.pad(owner, (0, room - len(owner)), "edge")),
        used=jax.device_put(np.int32(len(owner))),
    )


def _aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """JAX on a CPU takes an array without a copy if it starts at a multiple of 64 bytes."""
    spare = np.zeros(size + 64, dtype)
    return spare[-spare.ctypes.data % 64 // dtype.itemsize :][:size]


def _rounded_up(count: int) -> int:
    """The next number with three significant bits, which wastes at most a fifth."""
    step = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // step) * step
