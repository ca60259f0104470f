"""The posterior behind an extraction, as the arrays of its FITS product."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxleak.infer.gaussian import Posterior
from jaxleak.infer.layers import Layers
from jaxleak.jobs.extract.cells import Cells

_PREFIX = "POST_"
_PARTS = ("response", "data", "variances", "jitter", "estimate", "further")


class Stored(NamedTuple):
    """All that a question to an extraction needs.

    Attributes:
        leakage: The compressed leakage that was removed, and what 1σ of a and of b changes in it.
            It is empty if that is not known.
    """

    posterior: Posterior
    cells: Cells
    leakage: Float[np.ndarray, "maps b modes"]

    def arrays(self) -> dict[str, np.ndarray]:
        """By the names of their extensions."""
        parts = {name: getattr(self.posterior, name) for name in _PARTS}
        parts |= {"extended": self.cells.extended, "spikes": self.cells.spikes}
        for index, (y, x) in enumerate(self.posterior.layers.axes):
            parts |= {f"y{index}": y, f"x{index}": x}
        parts["leakage"] = self.leakage
        return {_PREFIX + k.upper(): np.asarray(v) for k, v in parts.items() if v is not None}

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray], factor: int) -> Self:
        """The inverse of `arrays`, for cells of `factor` pixels."""
        parts = by_part(arrays)
        layers = range(sum(name[1:].isdigit() for name in parts) // 2)
        axes = tuple((parts[f"y{index}"], parts[f"x{index}"]) for index in layers)
        posterior = Posterior(layers=Layers(axes), **{k: parts[k] for k in _PARTS if k in parts})
        cells = Cells.of(parts["extended"], parts["spikes"], factor)
        return cls(posterior, cells, parts["leakage"])


def by_part(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name.removeprefix(_PREFIX).lower(): array for name, array in arrays.items()}
