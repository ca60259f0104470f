"""Save the state of long fits as they run, so that a job that is killed can resume."""

import hashlib
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxleak.errors import InputError
from jaxleak.infer.checkpoint_file import Stage, read_checkpoint, write_checkpoint
from jaxleak.infer.devices import collect, is_writer
from jaxleak.infer.driver import active_journal
from jaxleak.output import PathLike, check_output

_ROUND_OFF = 3e-5  # of an array's length as a vector: what another machine may change
_CHUNK = 1 << 20


@contextmanager
def checkpointing(path: PathLike, *, every: float = 10.0) -> Iterator[None]:
    """Save the fits inside the ``with`` block to `path`, and resume from it if it exists.

    Run the same code again after an interruption. A checkpoint of other data or settings raises
    `InputError`. The file is written at most `every` so many seconds, and is kept at the end.
    """
    journal = _Journal(check_output(path, overwrite=True), every)
    token = active_journal.set(journal)
    try:
        yield
    finally:
        active_journal.reset(token)
        journal.flush()


class _Journal:
    def __init__(self, path: Path, every: float) -> None:
        self.path, self.every = path, every
        self.stages = read_checkpoint(path) if path.exists() else []
        self.index, self.due, self.changed = -1, 0.0, False

    def begin(self, name: str, inputs: Any) -> list[np.ndarray] | None:
        self.index += 1
        layout, sketch = _fingerprint(name, inputs)
        if self.index == len(self.stages):
            self.stages.append(Stage(layout, sketch, []))
        saved = self.stages[self.index]
        if saved.layout != layout or np.any(
            np.abs(saved.sketch - sketch) > _ROUND_OFF * sketch[:, :1]
        ):
            raise InputError(
                f"the checkpoint {self.path} comes from other data, settings or devices: "
                "delete it, or give another name"
            )
        return saved.state or None

    def record(self, arrays: list[Any]) -> None:
        self.stages[self.index].state[:] = map(np.asarray, arrays)
        self.changed = True
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        if self.changed and is_writer():
            write_checkpoint(self.path, self.stages)
        self.changed, self.due = False, time.monotonic() + self.every


def _fingerprint(name: str, inputs: Any) -> tuple[str, np.ndarray]:
    """A digest of the shapes, and each array's length and two random projections of it."""
    leaves = jax.tree.leaves(inputs)
    shapes = [name, jax.dtypes.canonicalize_dtype(float).name, *map(np.shape, leaves)]
    sums = collect(np.reshape([_project(leaf) for leaf in leaves], (-1, 3))).sum(0)
    sums[:, 0] = np.sqrt(sums[:, 0])
    return hashlib.sha256(repr(shapes).encode()).hexdigest(), sums


def _project(leaf: Any) -> np.ndarray:
    """Of the part of an array that this process holds."""
    spread = isinstance(leaf, jax.Array) and not leaf.is_fully_addressable
    rng, sums = np.random.default_rng(0), np.zeros(3)
    for part in [shard.data for shard in leaf.addressable_shards] if spread else [leaf]:
        flat = np.ravel(np.asarray(part))
        for start in range(0, flat.size, _CHUNK):
            chunk = flat[start : start + _CHUNK]
            values = np.nan_to_num(chunk.real + 0.5 * chunk.imag, posinf=0, neginf=0).astype(float)
            sums += [values @ values, *(rng.random((2, len(values))) - 0.5) @ values]
    return sums
