"""Save the state of long fits as they run, so that a job that is killed can resume."""

import hashlib
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxleak import __version__
from jaxleak.errors import InputError, JaxleakWarning
from jaxleak.infer.checkpoint_file import Stage, read_checkpoint, write_checkpoint
from jaxleak.infer.devices import collect, is_writer
from jaxleak.infer.lifeline import before_exit
from jaxleak.output import PathLike, check_output

_ROUND_OFF = 3e-5  # of an array's length as a vector: what another machine may change
_CHUNK = 1 << 20

active_journal: "ContextVar[Journal | None]" = ContextVar("jaxleak_journal", default=None)


@contextmanager
def checkpointing(path: PathLike, *, every: float = 10.0) -> Iterator[None]:
    """Save the fits inside the ``with`` block to `path`, and resume from it if it exists.

    Run the same code again after an interruption. A checkpoint of other data or settings raises
    `InputError`. The stages of another release's checkpoint that no longer apply are done again,
    with a warning.

    Args:
        path: The checkpoint file.
        every: The least time between two writes, in seconds. The file is also written on SIGTERM,
            and at the end.
    """
    journal = Journal(check_output(path, overwrite=True), every)
    token = active_journal.set(journal)
    before_exit.append(journal.flush)
    try:
        with _before_sigterm(journal.flush):
            yield
    finally:
        active_journal.reset(token)
        journal.flush()
        before_exit.remove(journal.flush)


@contextmanager
def _before_sigterm(save: Callable[[], None]) -> Iterator[None]:
    """Let SIGTERM call `save` before it kills the process, unless the program handles it itself."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    def handle(*_: object) -> None:
        try:
            save()
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    signal.signal(signal.SIGTERM, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Journal:
    """Keeps the state of each stage of a job, in order, so that the job can resume."""

    def __init__(self, path: Path, every: float) -> None:
        self.path, self.every = path, every
        self.stages = read_checkpoint(path) if path.exists() else []
        self.index, self.due, self.changed = -1, 0.0, False
        self.lock = threading.RLock()  # the death of another process flushes from a thread

    def begin(self, name: str, inputs: Any) -> list[np.ndarray] | None:
        """Announce the next stage. Returns what was last recorded for it, if anything."""
        if self.index < 0:
            self._check_shared()
        self.index += 1
        stage = Stage(*_fingerprint(name, inputs), [], __version__)
        with self.lock:
            if self.index < len(self.stages):
                saved = self.stages[self.index]
                if _same_inputs(saved, stage):
                    self.stages[self.index] = saved._replace(release=__version__)
                    return saved.state or None
                self._give_up(saved)
            self.stages[self.index :] = [stage]
        return None

    def record(self, arrays: list[Any]) -> None:
        state = [np.asarray(array) for array in arrays]
        with self.lock:
            self.stages[self.index].state[:] = state
            self.changed = True
        if time.monotonic() >= self.due:
            self.flush()

    def flush(self) -> None:
        with self.lock:
            if self.changed and is_writer():
                write_checkpoint(self.path, self.stages)
            self.changed, self.due = False, time.monotonic() + self.every

    def _check_shared(self) -> None:
        sizes = collect(sum(array.size for stage in self.stages for array in stage.state))
        if np.ptp(sizes):
            raise InputError(
                f"the processes do not see the same checkpoint {self.path}: put it on a shared disk"
            )

    def _give_up(self, saved: Stage) -> None:
        """Other inputs mean other data, unless another release has prepared them its own way."""
        if saved.release == __version__:
            raise InputError(
                f"the checkpoint {self.path} comes from other data, settings or devices: "
                "delete it, or give another name"
            )
        warnings.warn(
            f"the checkpoint {self.path} comes from jaxleak {saved.release}, and from stage "
            f"{self.index + 1} on it does not apply to this job: those stages are done again",
            JaxleakWarning,
            stacklevel=2,
        )


def _same_inputs(saved: Stage, now: Stage) -> bool:
    return saved.layout == now.layout and not np.any(
        np.abs(saved.sketch - now.sketch) > _ROUND_OFF * now.sketch[:, :1]
    )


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
