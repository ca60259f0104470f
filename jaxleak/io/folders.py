"""Folders of outputs, which hold the files of one run."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from astropy.io import fits

from jaxleak.io.mission import warn
from jaxleak.output import PathLike, atomic_folder, check_not_input


@contextmanager
def run_folder(
    path: PathLike,
    overwrite: bool,
    recorded: Sequence[str],
    provenance: object = None,
    alike: Sequence[str] = (),
) -> Iterator[Path]:
    """As `atomic_folder`, but no file of an earlier run stays among the new ones unnoticed.

    Args:
        path: The folder.
        overwrite: Whether it may hold files already.
        recorded: Glob patterns for the names that an earlier run has written. Such a file is
            removed if its header says that jaxleak wrote it, and its checksums that it is
            unchanged. Any other stays, with a warning.
        provenance: That of the result, whose inputs are neither replaced nor removed.
        alike: Patterns for further files that could pass for this run's. They get the warning.
    """
    home = Path(path).expanduser()
    with atomic_folder(path, overwrite) as scratch:
        yield scratch
        written = {home / file.relative_to(scratch) for file in scratch.rglob("*.*")}
        earlier, others = (
            {file for pattern in patterns for file in home.glob(pattern)} - written
            for patterns in (recorded, alike)
        )
        stale = set(filter(_is_as_written, earlier))
        for file in sorted(written | stale):
            check_not_input(file, provenance, remade=True)
    for file in stale:
        file.unlink(missing_ok=True)
    if left := sorted((earlier | others) - stale):
        more = f" and {len(left) - 1} more files" * (len(left) > 1)
        warn(
            f"{home} also holds {left[0].relative_to(home)}{more}, which this run did not write, "
            "and which could be read with its files: move them away, or write to a new folder"
        )


def _is_as_written(file: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(file) as hdus:
            ours = str(hdus[0].header.get("CREATOR")).startswith("jaxleak")
            return ours and not file.is_symlink() and all(h.verify_checksum() == 1 for h in hdus)
    except (OSError, EOFError, TypeError, ValueError):
        return False
