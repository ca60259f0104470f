"""The Gaussian posterior of an extraction, known only through its product with vectors.

Each question to it (the mean, a draw, the variance of a sum over pixels) is one least-squares
problem, which conjugate gradients solve for several right-hand sides at once.
"""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec
from jaxtyping import Array, Complex, Float

from jaxleak.errors import JaxleakWarning
from jaxleak.infer.checkpoint import active_journal
from jaxleak.infer.devices import map_on_cores, mesh, replicate, shard, to_host
from jaxleak.jobs.extract.conditioning import Conditioner, Information, Whitened
from jaxleak.jobs.extract.linear import AnyArray, Unknowns, WhitenedMaps, whitened_model
from jaxleak.jobs.extract.priors import POINT_SPREAD, Lattice, gaussian_residuals

BATCH = 4
_MAX_STEPS = 1000

Tree = TypeVar("Tree")


class WhitenedResiduals(NamedTuple):
    """What a source leaves of the data and of the prior, all in σ."""

    data: Float[AnyArray, "segments 2 ny nx"]
    waves: Complex[AnyArray, "2 ky kx"]
    points: Float[AnyArray, "points 2"]

    def dot(self, other: "WhitenedResiduals") -> float:
        return sum(
            np.vdot(np.asarray(a, complex), np.asarray(b, complex)).real
            for a, b in zip(self, other, strict=True)
        )


class Targets(NamedTuple):
    """The right-hand side of ``argmin |model − data|² + |prior − (white, points)|² − 2 pull·x``.

    `white` is a map, whose Fourier modes are set against the field's in units of their spread.
    """

    data: Float[AnyArray, "segments 2 ny nx"]
    white: Float[AnyArray, "2 ly lx"]
    points: Float[AnyArray, "points 2"]
    pull: Unknowns


class Answer(NamedTuple):
    """The minimum, and what it leaves of the `Targets`."""

    source: Unknowns
    left: WhitenedResiduals
    converged: AnyArray


class Posterior:
    """The posterior for `data` under a Gaussian prior with the spectrum `power`."""

    def __init__(self, data: WhitenedMaps, information: Information, power: np.ndarray) -> None:
        self.data, self.information, self.power = data, information, power
        self.root = information.lattice.root(power)
        self.conditioner = Conditioner.of(information, power)

    def targets(self, **given: AnyArray | Unknowns) -> Targets:
        """A right-hand side that is zero but for the `given` parts."""
        field = np.zeros((2, *self.information.lattice.shape), np.float32)
        points = np.zeros(self.information.points.shape, np.float32)
        data = np.zeros(self.data.target.shape, np.float32)
        return Targets(data, field, points, Unknowns(field, points))._replace(**given)  # type: ignore[arg-type]

    def noise(self, rng: np.random.Generator) -> Targets:
        """Unit white noise on every residual: its solution is a draw less the mean."""
        return self.targets(
            white=rng.standard_normal((2, *self.information.lattice.shape)),
            data=rng.standard_normal(self.data.target.shape),
            points=rng.standard_normal(self.information.points.shape),
        )

    def model(self, source: Unknowns) -> WhitenedResiduals:
        """What `source` gives for the data and for the prior, in σ."""
        return jax.device_get(_model(source, self.data, self.root))

    def residuals(self, source: Unknowns) -> WhitenedResiduals:
        data, waves, points = self.model(source)
        return WhitenedResiduals(np.asarray(self.data.target) - data, -waves, -points)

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
        precision = jax.dtypes.canonicalize_dtype(float)
        system = replicate((self.data, self.root, self.conditioner))

        def solved(batch: list[Targets]) -> tuple[int, Answer]:
            padded = batch + [self.targets()] * (size - len(batch))
            stacked = jax.tree.map(lambda *leaves: np.array(leaves, precision), *padded)
            return len(batch), _journaled(*system, tolerance, shard(stacked))

        batches = iter(lambda: list(islice(problems, size)), [])
        # A checkpoint needs its stages one after the other.
        for count, answers in (map if active_journal.get() else map_on_cores)(solved, batches):
            if not answers.converged.all():
                message = "the errors did not converge, and may be too small: smooth more strongly"
                warnings.warn(message, JaxleakWarning, stacklevel=2)
            for index in range(count):
                yield jax.tree.map(partial(np.take, indices=index, axis=0), answers)


def _journaled(*inputs: WhitenedMaps | AnyArray | Conditioner | Targets) -> Answer:
    """`solve_batch` on the host, or what a checkpoint holds of it."""
    journal = active_journal.get()
    arrays = journal.begin("solve", inputs) if journal else None
    if arrays is None:
        arrays = [to_host(leaf) for leaf in jax.tree.leaves(solve_batch(*inputs))]  # type: ignore[arg-type]
        if journal:
            journal.record(arrays)
    return Answer(Unknowns(*arrays[:2]), WhitenedResiduals(*arrays[2:5]), arrays[5])


@jax.jit
def _model(source: Unknowns, data: WhitenedMaps, root: Array) -> WhitenedResiduals:
    waves = gaussian_residuals(jnp.asarray(source.field), root)
    return WhitenedResiduals(whitened_model(source, data), waves, source.points / POINT_SPREAD)


@jax.jit
def solve_batch(
    data: WhitenedMaps, root: Array, conditioner: Conditioner, tolerance: Array, targets: Targets
) -> Answer:
    """`_solve` for each row of `targets`; every device takes its own rows."""
    batch = jax.vmap(_solve, (None, None, None, None, 0))
    if jax.device_count() > 1:
        whole, rows = PartitionSpec(), PartitionSpec("devices")
        batch = jax.shard_map(
            batch, mesh=mesh(), in_specs=(*[whole] * 4, rows), out_specs=rows, check_vma=False
        )
    return batch(data, root, conditioner, tolerance, targets)


class _Iterate(NamedTuple):
    """`size` is the square of the last gradient, and `goal` that at which to stop."""

    source: Unknowns
    left: WhitenedResiduals
    direction: Whitened
    size: Array | float
    goal: Array | float
    steps: Array | int


def _solve(
    data: WhitenedMaps, root: Array, conditioner: Conditioner, tolerance: Array, targets: Targets
) -> Answer:
    """Conjugate gradients on the normal equations; autodiff gives the transpose."""

    def forward(z: Whitened) -> tuple[WhitenedResiduals, Unknowns]:
        source = conditioner(z)
        return _model.__wrapped__(source, data, root), source  # type: ignore[attr-defined]

    origin = jax.tree.map(jnp.zeros_like, conditioner.origin())
    transpose = jax.vjp(forward, origin)[1]

    def step(now: _Iterate) -> _Iterate:
        (descent,) = transpose((now.left._replace(waves=now.left.waves.conj()), targets.pull))
        size = _square(descent)
        goal = jnp.where(now.steps == 0, tolerance[0] + tolerance[1] * size, now.goal)
        direction = _add(descent, size / now.size, now.direction)
        change, move = forward(direction)
        length = size / (_square(change) + 1e-30)
        source, left = _add(now.source, length, move), _add(now.left, -length, change)
        return _Iterate(source, left, direction, size, goal, now.steps + 1)

    unit = Lattice.around(data.intensity.shape).root(np.ones(()))
    waves = gaussian_residuals(jnp.asarray(targets.white), jnp.asarray(unit))
    zero = jax.tree.map(jnp.zeros_like, targets.pull)
    start = _Iterate(
        zero, WhitenedResiduals(targets.data, waves, targets.points), origin, jnp.inf, 0.0, 0
    )
    end = jax.lax.while_loop(
        lambda now: (now.size > now.goal) & (now.steps < _MAX_STEPS), step, start
    )
    return Answer(end.source, end.left, jnp.less_equal(end.size, end.goal))


def _square(tree: Whitened | WhitenedResiduals) -> Array:
    return sum(jnp.sum((leaf * leaf.conj()).real) for leaf in jax.tree.leaves(tree))  # type: ignore[return-value]


def _add(tree: Tree, factor: Array, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a + factor * b, tree, other)
