"""Choose a Gaussian prior's parameters by the evidence, with no determinant.

The evidence is stationary where the estimate has as much power, in units of the prior, as the
estimates from data simulated under that prior. Each round solves for both, then maximizes a
stand-in, diagonal in Fourier space, that has the same slope and about the same curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxleak.jobs.extract.conditioning import Information
from jaxleak.jobs.extract.linear import WhitenedMaps
from jaxleak.jobs.extract.posterior import Posterior
from jaxleak.jobs.extract.priors import Spectrum
from jaxleak.progress import stage

# Simulations per round, and the gain in log evidence that ends such rounds: rough, then fine.
_STAGES = ((3, 3.0), (11, 0.7))
_ROUNDS = 10
_TOLERANCE = 0.2
_STRIDE = 2.5  # the most that the logarithm of a parameter moves in one round


class Family(NamedTuple):
    """Power spectra with positive parameters, and a log-normal prior on each of those.

    A parameter of zero `spread` is fixed at its `centre`. The others stay above `least`.
    """

    spectrum: Spectrum
    centre: tuple[float, ...]
    spread: tuple[float, ...]
    least: tuple[float, ...] = (0.0,)


class PriorChoice(NamedTuple):
    """The most probable parameters, and whether the search for them settled.

    Each row of `doubt` is one σ of their logarithms, along an axis of their error ellipse.
    """

    values: np.ndarray
    doubt: np.ndarray
    settled: bool


def maximize_evidence(
    data: WhitenedMaps,
    information: Information,
    family: Family,
    seed: int,
    start: tuple[float, ...] | None = None,
) -> PriorChoice:
    """Search from `start`, or else from the centre of the prior."""
    values, free = np.array(family.centre), np.array(family.spread) > 0
    if not free.any():
        return PriorChoice(values, np.zeros((0, len(values))), True)
    values = np.where(free, start or values, values)
    with stage("Choosing the smoothing", 2 * len(_STAGES)) as bar:
        for simulations, settled in _STAGES:
            for _ in range(_ROUNDS):
                power = information.lattice.power(family.spectrum, *values)
                posterior, rng = Posterior(data, information, power), np.random.default_rng(seed)
                problems = [posterior.targets(data=data.target)]
                problems += [posterior.noise(rng) for _ in range(simulations)]
                observed, *simulated = (
                    (np.abs(answer.left.waves) ** 2).sum(0)
                    for answer in posterior.solve(problems, _TOLERANCE)
                )
                cost = _stand_in(posterior, family, values, observed, np.mean(simulated, axis=0))
                values, gain = _search(cost, values, free, free * family.least)
                if gain < settled:
                    break
            bar.update(2)
    return PriorChoice(values, _doubt(cost, values, np.array(family.spread)), gain < settled)


def _doubt(
    cost: Callable[[np.ndarray], np.ndarray], values: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """From the curvature of `cost`, in units of the prior's `spread`, which it never exceeds."""
    axes, step = np.diag(spread)[spread > 0], 0.1
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    curvature = [
        [signs.prod(1) @ cost(values * np.exp(step * signs @ [a, b])) for b in axes] for a in axes
    ]
    precision, directions = np.linalg.eigh(np.array(curvature) / (4 * step**2))
    return (directions / np.sqrt(np.maximum(precision, 1))).T @ axes


def _stand_in(
    posterior: Posterior,
    family: Family,
    values: np.ndarray,
    observed: np.ndarray,
    simulated: np.ndarray,
) -> Callable[[np.ndarray], np.ndarray]:
    """Minus the log evidence, for rows of parameters near `values`, from rings of wavenumbers."""
    lattice, _, transfer, _ = posterior.information
    ring = np.unique(np.rint(6 * np.log(lattice.k2.ravel() + 1e-30)), return_inverse=True)[1]

    def total(array: np.ndarray) -> np.ndarray:
        return np.bincount(ring, array.ravel())

    modes = total(lattice.multiplicity)
    k2 = total(lattice.multiplicity * lattice.k2) / modes
    levels, shares = posterior.information.histogram()
    signal = levels[:, None] * total(lattice.multiplicity * transfer * posterior.power) / modes
    passed = signal / (1 + signal) + 1e-12
    typical = shares @ passed**2 / (shares @ passed)  # of the signal, in the modes that count
    observed, simulated = total(observed) / typical, total(simulated) / typical
    now = family.spectrum(k2, modes, *values)
    spread = np.where(np.array(family.spread) > 0, family.spread, np.inf)

    def cost(rows: np.ndarray) -> np.ndarray:
        change = typical * (family.spectrum(k2, modes, *rows.T[..., None]) / now - 1)
        evidence = simulated * np.log1p(change) - observed * change / (1 + change)
        return (evidence.sum(1) + ((np.log(rows / family.centre) / spread) ** 2).sum(1)) / 2

    return cost


def _search(
    cost: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    free: np.ndarray,
    least: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The least cost on ever finer grids of the `free` parameters, and how much it gains."""
    axes = [np.linspace(-1, 1, 9) if moves else np.zeros(1) for moves in free]
    steps = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(free))
    best = values
    for halving in range(1, 9):
        rows = np.maximum(best * np.exp(steps * _STRIDE / 2**halving), least)
        best = rows[np.argmin(cost(rows))]
    before, after = cost(np.array([values, best]))
    return best, float(before - after)
