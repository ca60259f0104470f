"""Event columns as padded blocks on the devices. Lists of about one length get one shape."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.infer.devices import collect, shard_columns
from jaxleak.infer.events.tables import Block


def pack(segments: Sequence[Block], blanks: Block) -> tuple[Block, np.ndarray]:
    """This process's columns of each segment, as blocks; and the segment of each block.

    `blanks` has the value that pads each column. Every device gets an equal part of each block.
    """
    devices = jax.local_device_count()
    if np.ptp(collect(devices)):
        raise InputError("the processes have different numbers of devices: give each as many")
    lengths = collect([len(block.x) for block in segments]).max(0)
    # A block that fits the cache is fastest on a CPU; an accelerator needs much work in each.
    largest = 2**14 if jax.default_backend() == "cpu" else 2**18
    width = devices * int(
        np.clip(4 ** round(math.log(lengths.mean() / devices / 8, 4)), 1024, largest)
    )
    own = -(-lengths // width)
    count = _rounded_up(int(own.sum()))
    starts = np.cumsum([0, *own]) * width
    real = np.dtype(jax.dtypes.canonicalize_dtype(float))

    def column(blank: float, *parts: np.ndarray) -> Any:
        packed = np.empty(count * width, np.int32 if isinstance(blank, int) else real)
        for start, stop, part in zip(starts, [*starts[1:-1], None], parts, strict=False):
            packed[start : start + len(part)] = part
            packed[start + len(part) : stop] = blank
        return shard_columns(packed.reshape(count, width))

    owner = np.repeat(np.arange(len(own), dtype=np.int32), own)
    return jax.tree.map(column, blanks, *segments), np.pad(owner, (0, count - len(owner)), "edge")


def _rounded_up(count: int) -> int:
    """The next number with three significant bits, which wastes at most a fifth."""
    step = 2 ** max(count.bit_length() - 3, 0)
    return -(-count // step) * step
