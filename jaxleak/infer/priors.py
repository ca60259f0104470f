"""The priors of the free parameters, as one function of their vector."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxleak.errors import InputError
from jaxleak.infer.curvature import Differentiated
from jaxleak.infer.fitted import Matrix, Vector
from jaxleak.infer.formula import Normal, Packing, Parameter


@dataclass(frozen=True)
class JointPrior:
    """The sum of the parameters' log-densities. Equal ones share their compiled programs."""

    packing: Packing
    parameters: tuple[tuple[str, Parameter], ...]

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter]) -> Self:
        own = [(n, replace(p, start=None)) for n, p in parameters.items() if p.prior is not None]
        return cls(Packing.of(parameters), tuple(own))

    def __call__(self, theta: Any, _: Any = None) -> Any:
        values = self.packing.unpack(theta)
        total: Any = 0.0
        for name, p in self.parameters:
            try:
                total += jnp.sum(p.prior(p.wrapped(values[name])))  # type: ignore[misc]
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                raise InputError(
                    f"the prior of {name} uses NumPy, SciPy, math or `if` on its argument, which "
                    "JAX cannot differentiate: write it with jax.numpy or jax.scipy.stats"
                ) from None
        return total

    def derivatives(self, theta: Vector) -> tuple[float, Vector, Matrix]:
        """The value, gradient and Hessian, on the host."""
        places, others = self.packing.places, []
        residual, weight = np.zeros((2, len(theta)))
        for name, p in self.parameters:
            if isinstance(p.prior, Normal):
                residual[places[name]] = p.wrapped(theta[places[name]]) - p.prior.mean
                weight[places[name]] = p.prior.sigma**-2.0
            else:
                others.append((name, p))
        terms: list[Any] = [(-weight @ residual**2 / 2, -weight * residual, -np.diag(weight))]
        if others:
            rest = Differentiated(replace(self, parameters=tuple(others)), None)
            terms.append(rest.with_hessian(theta, True))
        value, gradient, hessian = (sum(each[1:], each[0]) for each in zip(*terms, strict=True))
        return value, gradient, hessian
