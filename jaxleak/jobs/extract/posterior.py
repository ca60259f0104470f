"""The Gaussian posterior of an extraction, known only through its product with vectors.

Each question to it (the mean, a draw, the variance of a sum over pixels) is one least-squares
problem, which conjugate gradients solve for several right-hand sides at once.
"""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Complex, Float

from jaxleak.errors import JaxleakWarning
from jaxleak.infer.compiling import transform_jit
from jaxleak.infer.devices import map_on_cores, mesh, replicate, shard, to_host
from jaxleak.infer.driver import active_journal
from jaxleak.jobs.extract.conditioning import Conditioner, Information, Whitened
from jaxleak.jobs.extract.linear import AnyArray, MapData, Unknowns, whitened_model
from jaxleak.jobs.extract.priors import POINT_SPREAD, gaussian_residuals

BATCH = 4
_MAX_STEPS = 1000


class Targets(NamedTuple):
    """The right-hand side of ``argmin |model − data|² + |prior − (waves, points)|² − 2 pull·x``."""

    data: Float[AnyArray, "segments 2 ny nx"]
    waves: Complex[AnyArray, "2 ky kx"]
    points: Float[AnyArray, "points 2"]
    pull: Unknowns


class Answer(NamedTuple):
    """The minimum, and `Targets.waves` less the prior's residuals there."""

    source: Unknowns
    waves: Complex[AnyArray, "2 ky kx"]
    converged: AnyArray


class Posterior:
    """The posterior for `data` under a Gaussian prior with the spectrum `power`."""

    def __init__(self, data: MapData, information: Information, power: np.ndarray) -> None:
        self.data, self.information, self.power = data, information, power
        self.root = information.lattice.root(power)
        self.conditioner = Conditioner.of(information, power)

    def targets(self, **given: Any) -> Targets:
        """A right-hand side that is zero but for the `given` parts."""
        field, points = np.zeros((2, *self.information.lattice.shape)), 0 * self.conditioner.points
        zeros = Targets(
            np.zeros(self.data.target.shape),
            np.zeros((2, *self.root.shape), complex),
            points,
            Unknowns(field, points),
        )
        return zeros._replace(**given)

    def noise(self, rng: np.random.Generator) -> Targets:
        """Unit white noise on every residual: its solution is a draw less the mean."""
        lattice = self.information.lattice
        white = np.fft.rfft2(rng.standard_normal((2, *lattice.shape)))
        return self.targets(
            data=rng.standard_normal(self.data.target.shape),
            waves=white * lattice.root(np.ones(())),
            points=rng.standard_normal(self.conditioner.points.shape),
        )

    def covariance_with(self, sums: Iterable[Unknowns]) -> list[Unknowns]:
        """The covariance of every unknown with each of these weighted sums of them."""
        problems = (self.targets(pull=weights) for weights in sums)
        return [answer.source for answer in self.solve(problems, relative=1e-6)]

    def solve(
        self, problems: Iterable[Targets], absolute: float = 0.0, relative: float = 0.0
    ) -> Iterator[Answer]:
        """Solve in batches over all devices.

        The squared error ends near `absolute` σ², plus the share `relative` of the solution's.
        """
        tolerance = np.array([absolute, relative])
        problems, size = iter(problems), BATCH * jax.device_count()
        system = replicate((self.data, self.root, self.conditioner))

        def solved(batch: list[Targets]) -> tuple[int, Answer]:
            padded = batch + [self.targets()] * (size - len(batch))
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
            return len(batch), _journaled(*system, tolerance, shard(stacked))

        batches = iter(lambda: list(islice(problems, size)), [])
        # A checkpoint needs its stages one after the other.
        for count, answers in (map if active_journal.get() else map_on_cores)(solved, batches):
            if not answers.converged.all():
                message = "the errors did not converge, and may be too small: smooth more strongly"
                warnings.warn(message, JaxleakWarning, stacklevel=2)
            for index in range(count):
                yield jax.tree.map(partial(np.take, indices=index, axis=0), answers)


def _journaled(*inputs: Any) -> Answer:
    """`solve_batch` on the host, or what a checkpoint holds of it."""
    journal = active_journal.get()
    arrays = journal.begin("solve", inputs) if journal else None
    if arrays is None:
        arrays = [to_host(leaf) for leaf in jax.tree.leaves(solve_batch(*inputs))]
        if journal:
            journal.record(arrays)
    field, points, waves, converged = arrays
    return Answer(Unknowns(field, points), waves, converged)


@transform_jit
def solve_batch(
    data: MapData, root: Array, conditioner: Conditioner, tolerance: Array, targets: Targets
) -> Answer:
    """`_solve` for each row of `targets`; every device takes its own rows."""
    batch = jax.vmap(_solve, (None, None, None, None, 0))
    if jax.device_count() > 1:
        whole, rows = PartitionSpec(), PartitionSpec("devices")
        batch = jax.shard_map(
            batch, mesh=mesh(), in_specs=(*[whole] * 4, rows), out_specs=rows, check_vma=False
        )
    return batch(data, root, conditioner, tolerance, targets)


def _solve(
    data: MapData, root: Array, conditioner: Conditioner, tolerance: Array, targets: Targets
) -> Answer:
    """Conjugate gradients on the normal equations; autodiff gives the transpose."""

    def forward(z: Whitened) -> Targets:
        source = conditioner(z)
        prior = gaussian_residuals(jnp.asarray(source.field), root), source.points / POINT_SPREAD
        return Targets(whitened_model(source, data), *prior, source)

    origin = jax.tree.map(jnp.zeros_like, conditioner.origin())
    transpose = jax.vjp(forward, origin)[1]

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        source, residual, direction, before, goal, steps = carry
        (descent,) = transpose(residual._replace(waves=residual.waves.conj()))
        size = _square(descent)
        goal = jnp.where(steps == 0, tolerance[0] + tolerance[1] * size, goal)
        direction = _add(descent, size / before, direction)
        change = forward(direction)
        length = size / (_square(change[:3]) + 1e-30)
        residual = Targets._make([*_add(residual[:3], -length, change[:3]), residual.pull])
        return _add(source, length, change.pull), residual, direction, size, goal, steps + 1

    start = jax.tree.map(jnp.zeros_like, targets.pull), targets, origin, jnp.inf, 0.0, 0
    source, residual, _, size, goal, _ = jax.lax.while_loop(
        lambda carry: (carry[3] > carry[4]) & (carry[5] < _MAX_STEPS), step, start
    )
    return Answer(source, residual.waves, jnp.less_equal(size, goal))


def _square(tree: Any) -> Array:
    return sum(jnp.sum((leaf * leaf.conj()).real) for leaf in jax.tree.leaves(tree))  # type: ignore[return-value]


def _add(tree: Any, factor: Array, other: Any) -> Any:
    return jax.tree.map(lambda a, b: a + factor * b, tree, other)
