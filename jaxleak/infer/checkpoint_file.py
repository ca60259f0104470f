"""The checkpoint file: for each stage of a job, a fingerprint of its inputs, and its state."""

import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxleak.errors import InputError
from jaxleak.output import atomic_file

VERSION = 2
_FIRST = "0.1"  # the release that wrote format 1


class Stage(NamedTuple):
    """`layout` must match exactly, and `sketch` to round-off. `release` is jaxleak's version."""

    layout: str
    sketch: np.ndarray
    state: list[np.ndarray]
    release: str


def write_checkpoint(path: Path, stages: list[Stage]) -> None:
    """Replace the npz file at `path` atomically."""
    arrays = {
        "jaxleak_checkpoint": np.array(VERSION),
        "layouts": np.array([stage.layout for stage in stages], str),
        "releases": np.array([stage.release for stage in stages], str),
        "lengths": np.array([len(stage.state) for stage in stages], int),
    }
    for n, stage in enumerate(stages):
        arrays[f"sketch_{n}"] = stage.sketch
        arrays |= {f"state_{n}_{m}": array for m, array in enumerate(stage.state)}
    with atomic_file(path, overwrite=True) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_checkpoint(path: Path) -> list[Stage]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            version = int(stored["jaxleak_checkpoint"])
            if version <= VERSION:
                layouts, lengths = stored["layouts"], stored["lengths"]
                releases = stored["releases"] if version > 1 else [_FIRST] * len(layouts)
                return [
                    Stage(
                        str(layout),
                        stored[f"sketch_{n}"],
                        [stored[f"state_{n}_{m}"] for m in range(length)],
                        str(release),
                    )
                    for n, (layout, length, release) in enumerate(
                        zip(layouts, lengths, releases, strict=True)
                    )
                ]
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a jaxleak checkpoint: give another name") from None
    raise InputError(f"{path} has the newer checkpoint format {version}: upgrade jaxleak")
