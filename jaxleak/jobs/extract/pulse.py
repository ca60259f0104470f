"""A pulsar's flux, q and u in bins of phase, beside the one steady map."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxleak.errors import InputError
from jaxleak.field.bins import BinsLike, TableBins
from jaxleak.field.fitted import Field
from jaxleak.infer.poisson import fit_counts
from jaxleak.io.events.observation import Observation
from jaxleak.jobs.extract.report import single_sum
from jaxleak.jobs.extract.scene import Scene
from jaxleak.jobs.extract.slices import Slices
from jaxleak.jobs.extract.solving import Solved

MOST_BINS = 200
_LIVE_SPREAD = 0.05  # σ of the prior on a bin's live time, which dead time lowers at the peak


class Pulse(NamedTuple):
    """The pulsar's counts in the bins between `edges`, over all segments and the whole sky."""

    edges: Float[np.ndarray, " bins+1"]
    flux: Float[np.ndarray, " bins"]
    flux_err: Float[np.ndarray, " bins"]

    def rows(self, solved: Solved) -> list[dict[str, float]]:
        """A summary's row for each bin. Their q and u are the last of the single unknowns."""
        errors = self.flux_err / np.maximum(self.flux, self.flux_err)
        return [
            {
                "phase_low": low,
                "phase_high": high,
                "flux": self.flux[k],
                "flux_err": self.flux_err[k],
            }
            | single_sum(solved, np.eye(len(errors))[k], errors[k])
            for k, (low, high) in enumerate(pairwise(self.edges))
        ]


def phase_bins_of(
    observation: object, band: tuple[float, float] | None, bins: BinsLike, point_sources: int
) -> TableBins:
    """Check what was asked for, before any long work."""
    count = bins if np.ndim(bins) == 0 else np.size(bins) - 1  # type: ignore[arg-type]
    if not isinstance(count, int | np.integer) or not 2 <= count <= MOST_BINS:
        raise InputError(
            f"phase_bins is {bins!r:.20}: give a whole number from 2 to {MOST_BINS}, or their edges"
        )
    if not point_sources:
        raise InputError("phase bins are for a pulsar: give its position (--point-source RA DEC)")
    if not isinstance(observation, Observation):
        raise InputError("binned maps have no phases: give the event files")
    return TableBins.of(observation, band, bins, None)


def with_pulse(scene: Scene, field: Field, slices: Slices, bins: TableBins) -> tuple[Scene, Pulse]:
    """`scene` in the `bins`, with its first point source as the pulsar."""
    observation, index = field.setup.frame.observation, len(scene.cells.spikes)
    assert observation is not None and bins.phase is not None
    widths = bins.livetimes(observation, field.maps.segments[0])
    if not widths.all():
        raise InputError("a phase bin lies outside the cut in phase: change its edges, or the cut")
    dark = {f"1.counts[{label}]": 0.0 for label in field.setup.labels}
    steady = field.at(field.best.values | dark).expected_counts.sum(0)
    pulsar = np.maximum(field.expected_counts.sum(0) - steady, 0)
    if not pulsar.sum() > 1:
        raise InputError("the counts show no point source at the pulsar's position: check it")
    phased = slices.counts.sum(dtype=float) / field.maps.counts.sum()
    steady, pulsar, total = phased * steady, phased * pulsar, phased * field.fluxes[:, 1].sum()
    # A bin's unknowns are its live time, and its pulsar's counts in units of those of the map.
    unit = pulsar / pulsar.sum() * (steady.sum() + pulsar.sum())
    fitted = []
    for width, counts in zip(widths / widths.sum(), slices.counts.sum((0, 1)), strict=True):
        shapes = width * np.array([steady, unit]).reshape(2, -1)
        prior = np.diag([_LIVE_SPREAD**-2, 1e-6])
        fit = fit_counts(_rates, counts.ravel(), prior, shapes, pulsar.sum() / unit.sum())
        live, more = fit.values["shape"]
        scale = width * unit.sum() / pulsar.sum()
        fitted.append([width * (1 + live), width + scale * more, scale * fit.errors["shape"][1]])
    live, share, error = np.transpose(fitted)

    activity = np.outer(live, scene.activity[0])
    activity[:, 1 + index] = np.maximum(share, error)  # a flux that the noise hides may be so large
    owners = np.repeat(scene.owners, len(live), 0)
    owners[:, index] = owners.max() + 1 + np.arange(len(live))
    pulse = Pulse(bins.phase, total * np.maximum(share, 0), total * error)
    return replace(scene, activity=activity, owners=owners), pulse


def _rates(values: Array, shapes: Array, mean: Array) -> Array:
    return abs((1 + values[0]) * shapes[0] + (mean + values[1]) * shapes[1])
