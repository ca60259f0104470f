"""PSFs by name: the built-in ones, and the published sky PSFs, which are downloaded once."""

import os
import re
from pathlib import Path

from jaxleak.errors import DownloadError, InputError
from jaxleak.io.psfs.compact import load_compact
from jaxleak.model.psf import PSF, symmetric_psf
from jaxleak.output import PathLike
from jaxleak.progress import stage

SKY_URL = (
    "https://raw.githubusercontent.com/jtdinsmore/leakagelib/"
    "97c16ecf6620646ec87a808c8b27cbd4bfe5824e/data/sky-psfs/merge-nn/"
)
SKY_SHA256 = {
    "PSF_MMA1.fits": "6df13958cfd7b279061cccd64b0fba48d45b629b5f70e7c9917799e548d6b1cb",
    "PSF_MMA2.fits": "bec1cfb55cf8cb13d34c953bb1ff3b03d65d2cd5de430760ad3f168a0abedacf",
    "PSF_MMA3.fits": "b5d1625c520371d87d39f0de22dd2fef7d44ab34475d09fe0c7f469229b305c4",
}


def load_psf(du: int, kind: PathLike = "compact") -> PSF:
    """The PSF of one detector, as a `CompactPSF` or an `ImagePSF`.

    Args:
        du: The detector: 1, 2 or 3.
        kind: ``"compact"`` (a built-in fit to the sky PSF), ``"symmetric"`` (the circular PSF of
            ixpeobssim), ``"sky"`` (the image of Dinsmore & Romani 2024), a folder of
            ``PSF_MMA{1,2,3}.fits``, or one file. The sky PSF is downloaded once and checked by its
            SHA-256. It is kept in ``$JAXLEAK_CACHE``, which may be read-only, or in the user's
            cache.
    """
    if du not in (1, 2, 3):
        raise InputError(f"IXPE has no detector {du!r}: choose 1, 2 or 3")
    if isinstance(kind, str) and kind in ("compact", "symmetric"):
        return load_compact(int(du)) if kind == "compact" else symmetric_psf(int(du))
    from jaxleak.io.psfs.files import read_for_detector  # the built-in kinds need no astropy

    if isinstance(kind, str) and kind == "sky":
        return read_for_detector(_fetch(f"PSF_MMA{int(du)}.fits"), int(du))
    if not isinstance(kind, str | os.PathLike) or not _exists(kind):
        raise InputError(
            f"there is no PSF {kind!s:.200}: give compact, symmetric, sky, a folder or a file"
        )
    return read_for_detector(kind, int(du))


def _exists(name: PathLike) -> bool:
    """Whether `name` does, with or without an ``[EXT]``."""
    path = os.path.expanduser(name)
    return os.path.exists(path) or os.path.isfile(re.sub(r"(\[[^][]*\])+$|\+\d+$", "", path))


def _fetch(name: str) -> Path:
    import pooch

    cache = Path(os.environ.get("JAXLEAK_CACHE") or pooch.os_cache("jaxleak")).expanduser()
    url = (os.environ.get("JAXLEAK_PSF_URL") or SKY_URL).rstrip("/") + "/"
    path, logger = cache / name, pooch.get_logger()
    level = logger.level
    try:
        if path.is_file() and pooch.file_hash(str(path)) == SKY_SHA256[name]:
            return path
        logger.setLevel("WARNING")
        with stage(f"Downloading {name}"):
            download = pooch.HTTPDownloader(timeout=20)
            pooch.retrieve(url + name, SKY_SHA256[name], name, cache, downloader=download)
    except (OSError, ValueError) as error:
        cause = "could not be downloaded"
        if isinstance(error, PermissionError) or "Read-only" in str(error):
            cause = "the cache cannot be written"
        elif "hash" in str(error):
            cause = "its download has the wrong checksum"
        problem = f"is not in the cache, and {cause}:"
        if os.path.lexists(path):
            problem = f"in the cache is damaged, and {cause}: delete {path} and"
        raise DownloadError(
            f"the sky PSF {name} {problem} put {', '.join(SKY_SHA256)} from {url} "
            f"into {cache} (JAXLEAK_CACHE names that folder), or use --psf compact"
        ) from error
    finally:
        logger.setLevel(level)
    return path
