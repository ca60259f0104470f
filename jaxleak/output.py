"""Outputs appear whole or not at all, replace nothing unless asked to, and never an input.

Every reader tells `note_input` of its files, which are known by their identity on the disk, and so
through any link. Inside a command, all that was read is that job's input. A Python session runs
many jobs: there a result replaces no file that was opened, but for an earlier result of which its
provenance says nothing.
"""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxleak.errors import OutputError

PathLike = str | os.PathLike[str]
Identity = tuple[int, int, int, int] | None

_opened: dict[Identity, bool] = {}  # each file that was opened, and whether it is a result
_command: list[tuple[set[Identity], set[Identity]]] = []  # the running one's inputs and outputs


@contextmanager
def one_job() -> Iterator[None]:
    """Inside this block, no file whose data are read may be written, before or after."""
    earlier = _opened.copy()
    _opened.clear()
    _command.append((set(), set()))
    try:
        yield
    finally:
        _opened.update(earlier)
        _command.pop()


def note_input(path: Path, *, used: bool, result: bool = False) -> None:
    """Record that a file is opened, and whether its data are `used`, beyond its headers.

    A search of a folder opens an earlier `result` too, which does not make that an input.
    """
    if identity := _identity(path):
        _opened.setdefault(identity, result)
        for inputs, outputs in _command:
            inputs |= {identity} if used else set()
            if identity in outputs and (used or not result):
                raise _is_input(path)


def check_not_input(path: PathLike, provenance: object = None, *, remade: bool = False) -> None:
    """Raise `OutputError` if a result with this `provenance` may not take the place of `path`.

    A file that is `remade` has a name that the job chose, and so counts as an earlier result.
    """
    identity = _identity(path)
    if identity in _opened and (
        not (remade or _opened[identity])
        or any(identity in inputs for inputs, _ in _command)
        or identity in map(_identity, _named(provenance))
    ):
        raise _is_input(path)


def _named(value: object, key: str = "") -> Iterator[PathLike]:
    """All texts in a provenance that may name a file, and the files in a folder of PSFs."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from _named(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _named(item, key)
    elif isinstance(value, str | os.PathLike):
        yield from (value, str(value).partition("[")[0])
        if key in ("psf", "wings"):
            yield from Path(value).expanduser().glob("*.fits*")


def _identity(path: PathLike) -> Identity:
    try:
        found = os.stat(os.path.expanduser(path))
    except (OSError, ValueError):
        return None
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns


def _is_input(path: PathLike) -> OutputError:
    return OutputError(f"{path} is one of the inputs: give the output another name")


def check_output(path: PathLike, overwrite: bool = False, *, folder: bool = False) -> Path:
    """Raise `OutputError` unless a file (or a `folder`) can be written at `path`.

    Call it before long work. It leaves nothing behind. An empty folder counts as free.
    """
    path = Path(path).expanduser()
    for inputs, outputs in _command:
        if _identity(path) in inputs:
            raise _is_input(path)
        outputs.add(_identity(path))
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
