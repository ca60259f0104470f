"""The warnings of a table: rows that hold nothing, and reasons not to trust the others."""

import os
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from jaxleak.errors import InputError
from jaxleak.field.patterns import ROUND, PatternLike
from jaxleak.field.window_model import WindowModel
from jaxleak.infer.maps import ratio
from jaxleak.io.events.observation import Observation
from jaxleak.io.mission import warn
from jaxleak.io.products import read_product

_LEAST_BACKGROUND = 0.05  # share of the counts: less may be the misfit of the PSF's wings
_BACKGROUND_DEGREE = 0.1  # what a background's own modulation may pass for


def check_pattern(align: PatternLike | None, observation: Observation) -> None:
    """Warn if the pattern is a map that was made from these very events."""
    if not isinstance(align, str | os.PathLike) or align in ROUND:
        return
    try:
        made_from = read_product(align).meta.get("provenance", {})
    except InputError:
        return

    def files(provenance: dict) -> set[tuple]:
        keys = "obs_id", "du", "rows"
        return {tuple(map(one.get, keys)) for one in provenance.get("segments", ())}

    low, high = np.transpose([made_from.get("band") or (0, np.inf), observation.cuts.band])
    if files(made_from) & files(observation.provenance()) and low.max() < high.min():
        warn(
            f"{os.fspath(align)} was made from these events, so its noise lines up with theirs and "
            "q comes out too high: align on a model, another observation or another band"
        )


def check_rows(
    table: dict[str, np.ndarray], names: list[str], owning: Bool[np.ndarray, " windows"]
) -> None:
    """Say why rows have no q and u. `owning` tells which windows hold a source."""
    sourceless = np.array(names)[~owning[: len(names)]].tolist()
    if sourceless:
        warn(
            f"no source lies in the region {_listed(sourceless)}, so it has no polarization of "
            "its own: check its position, and the image"
        )
    if len(empty := np.flatnonzero(np.isnan(table["q"]) & ~np.isin(table["region"], sourceless))):
        region, low, high = (table[name][empty[0]] for name in ("region", "low", "high"))
        warn(
            f"nothing is left above the background in {len(empty)} of {len(table['q'])} rows, the "
            f"first of them in {region} at {low:g} to {high:g} keV: widen the bins or regions"
        )


def check_background(columns: dict[str, np.ndarray], names: list[str], model: WindowModel) -> None:
    """Warn if the fitted background, which is not subtracted, moves a row by half its error."""
    flat = np.sum([model.flat(index) for index in range(len(model.apertures))], 0)[: len(names)]
    share = np.minimum(ratio(flat, columns["counts"].sum((0, 1))), 1)
    shift = share * np.maximum(columns["pd"], _BACKGROUND_DEGREE)
    matters = (share > _LEAST_BACKGROUND) & np.any(shift > columns["q_err"] / 2, axis=(0, 1))
    if matters.any():
        warn(
            f"up to {share[matters].max():.0%} of the counts in the aperture "
            f"{_listed(np.array(names)[matters])} are background, which is not subtracted, so it "
            "dilutes q and u and adds its own: give a region for it (--background)"
        )


def _listed(names: Sequence[str] | np.ndarray) -> str:
    return ", ".join(names[:3]) + f" and {len(names) - 3} more" * (len(names) > 3)
