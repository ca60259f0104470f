"""Outputs appear whole or not at all, and replace nothing unless asked to."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxleak.errors import OutputError

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool = False, *, folder: bool = False) -> Path:
    """Raise `OutputError` unless a file (or a `folder`) can be written at `path`.

    Call it before long work. It leaves nothing behind. An empty folder counts as free.
    """
    path = Path(path).expanduser()
    with _reported(path):
        if path.exists():
            _check_existing(path, overwrite, folder)
        home = path if folder else path.parent
        home = next(parent for parent in (home, *home.absolute().parents) if parent.exists())
        if not home.is_dir():
            raise OutputError(f"cannot write {path}, as {home} is not a folder: choose another")
        tempfile.TemporaryFile(dir=home).close()
    return path


def _check_existing(path: Path, overwrite: bool, folder: bool) -> None:
    if not (path.is_dir() if folder else path.is_file()):
        wanted = "folder" if folder else "file"
        raise OutputError(f"{path} exists and is not a {wanted}: give the name of a {wanted}")
    if not overwrite and (not folder or any(path.iterdir())):
        raise OutputError(f"{path} exists: choose another name, or ask to overwrite (--overwrite)")


@contextmanager
def _reported(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        raise OutputError(f"cannot write {path} ({cause}): choose another place") from error


def _scratch_name() -> str:
    return f".jaxleak-{secrets.token_hex(6)}"


@contextmanager
def atomic_file(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` if the block succeeds."""
    path = check_output(path, overwrite)
    target = path.resolve()
    scratch = target.with_name(_scratch_name() + path.suffix)
    with _reported(path):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            if path.exists():
                _check_existing(path, overwrite, folder=False)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def atomic_folder(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch folder, whose content moves to `path` if the block succeeds.

    In a folder that exists, files of the same names are replaced and all others are kept.
    """
    path = check_output(path, overwrite, folder=True)
    target = path.resolve()
    scratch = (target if target.exists() else target.parent) / _scratch_name()
    with _reported(path):
        scratch.mkdir(parents=True)
        try:
            yield scratch
            if target.exists():
                _merge(scratch, target, overwrite)
            else:
                scratch.rename(target)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _merge(scratch: Path, target: Path, overwrite: bool) -> None:
    files = sorted(file for file in scratch.rglob("*") if not file.is_dir())
    places = [check_output(target / file.relative_to(scratch), overwrite) for file in files]
    for file, place in zip(files, places, strict=True):
        place.parent.mkdir(parents=True, exist_ok=True)
        os.replace(file, place)
