"""The keywords that `extract` and `extract_polarization` share."""

import math
from dataclasses import dataclass

import numpy as np
import optax

from jaxleak.errors import InputError

PRIORS = ("gp", "laplacian", "edge", "tv")
METHODS = ("chi2", "paper")


@dataclass(frozen=True)
class ExtractSettings:
    """`extract` describes each."""

    prior: str
    prior_weight: float | None
    length: float | None
    systematic: float | None
    method: str
    optimizer: optax.GradientTransformation | None
    samples: int
    seed: int
    beam: float | None = None

    def __post_init__(self) -> None:
        for name, allowed in (("prior", PRIORS), ("method", METHODS)):
            if (value := getattr(self, name)) not in allowed:
                raise InputError(f"unknown {name} {value!r}: choose one of {', '.join(allowed)}")
        for name in ("prior_weight", "length", "beam"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"{name} is {value}: give a positive number, or leave it out")
        if self.systematic is not None and not 0 <= self.systematic < 1:
            raise InputError(f"systematic is {self.systematic}: give a fraction, such as 0.01")
        if self.length and (self.prior == "laplacian" or self.method == "paper"):
            raise InputError("the Laplacian has no correlation length: leave out the length")
        if self.method == "paper" and self.prior in ("edge", "tv"):
            raise InputError("the paper's method has its own penalty: leave out the prior")
        if not all(isinstance(n, int | np.integer) and n >= 0 for n in (self.samples, self.seed)):
            raise InputError("samples and seed must be whole numbers, zero or more")
        if self.beam and not self.samples:
            raise InputError("a beam comes with errors: leave out the beam, or samples=0")

    @property
    def is_gaussian(self) -> bool:
        """Whether the maps have a Gaussian prior."""
        return self.method != "paper" and self.prior in ("gp", "laplacian")

    @property
    def gaussian_weight(self) -> float | None:
        """`prior_weight`, if it is that of the Gaussian prior."""
        return self.prior_weight if self.is_gaussian else None
