"""The folder in which commands keep their compiled programs between runs."""

import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]+)'")


def keep_compiled_code() -> None:
    """Give JAX the folder, unless a host program has set JAX up."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with suppress(OSError, RuntimeError):  # no home, or a read-only one: compile each time
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = root / "jaxleak" / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def mend_damage(caught: list[warnings.WarningMessage]) -> None:
    """Within ``catch_warnings``, answer JAX's warnings about its cache, and record all others.

    JAX never overwrites an entry, even one that a full disk has cut short. It warns before it
    compiles, so an entry that is deleted now is written anew in this run.
    """

    def record(message: Warning | str, *origin: Any) -> None:
        if fault := _FAULT.match(str(message)):
            folder = sys.modules["jax"].config.jax_compilation_cache_dir
            deleted = _delete(Path(folder), fault[2])
            if fault[1] == "writing":
                message = (
                    f"compiled programs cannot be kept in {folder}, which only costs time: make "
                    "room there, or set JAX_COMPILATION_CACHE_DIR to another folder"
                )
            elif deleted:
                return
            else:
                message = f"the cache of compiled programs is damaged: delete {folder}"
        caught.append(warnings.WarningMessage(message, *origin))

    warnings.showwarning = record  # type: ignore[assignment]


def _delete(folder: Path, program: str) -> bool:
    """Delete every entry of a program, as JAX does not say which one it means."""
    try:
        for entry in folder.glob(f"{program}-*-cache"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)
