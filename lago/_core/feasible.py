"""Finds points that a constraint allows, where it allows too few for random draws."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from lago._core.records import Array, Task

# A walker's shortest step, in the unit cube.
_THINNEST = 1e-4
# A set with no room even for this step is a surface, such as an equality by `np.isclose`.
_HAIR = 2.5e-5
_N_SHRINKS = 24
_N_WALKERS = 4


def draws(task: Task, known: Array, rng: np.random.Generator) -> Iterator[Array]:
    """Batches of random points, ever dearer. `known` are points that the constraint allows."""
    yield task.sample(1, rng)
    yield (points := task.sample(100, rng))
    if is_thin(task, points):
        # Only independent draws reach another island.
        yield task.sample(1000, rng)
        if len(known) == 0 and (first := foothold(task)) is not None:
            known = first[None]
        if len(known):
            starts = known[rng.integers(len(known), size=_N_WALKERS)]
            yield walk(task, starts, 20 + 4 * task.n_dims, rng)[::-1]
    yield task.sample(_many(task), rng)


def _many(task: Task) -> int:
    # With a Real dimension only a constraint can reject a draw, and each costs a call of it.
    return 10_000 if task.continuous.any() else 200_000


def is_thin(task: Task, points: Array) -> bool:
    """Whether the constraint allows less than a tenth of these random points."""
    enough = -(-len(points) // 10)
    return len(list(islice(filter(task.allows, points), enough))) < enough


def foothold(task: Task) -> Array | None:
    """An allowed point. It is the same in every run, so a check can vouch for the run."""

    def batches() -> Iterator[Array]:
        rng = np.random.default_rng(0)
        yield task.sample(1, rng)
        yield task.sample(100, rng)
        yield _likely_points(task, np.random.default_rng(1))
        yield task.sample(_many(task), rng)

    return next(filter(task.allows, chain.from_iterable(batches())), None)


def _likely_points(task: Task, rng: np.random.Generator, n: int = 4000) -> Array:
    """Where a bound on a sum or a norm holds, or an order among the variables."""
    points = task.sample(n, rng)
    anchors = np.array([np.full(task.n_dims, level) for level in (0.0, 0.5, 1.0)] + [task.origin])
    anchors = anchors[rng.integers(len(anchors), size=n)]
    shrunk = anchors + 10 ** rng.uniform(-3, 0, (n, 1)) * (points - anchors)
    # Some variables may have no part in that bound, and a condition of their own.
    spared = rng.random(points.shape) < rng.choice([0.0, 0.2], (n, 1))
    rising = np.sort(points[:100], axis=1)
    return task.snap(np.vstack([rising, rising[:, ::-1], np.where(spared, points, shrunk)]))


def walk(task: Task, starts: Array, n_steps: int, rng: np.random.Generator) -> Array:
    """The points that a walker from each start visits, in order.

    A step draws from a line through the walker, and narrows the line after each refusal. That is
    slice sampling, which tends to uniform points of the allowed set.
    """
    walkers, visited = starts.copy(), []
    for _ in range(n_steps):
        lengths = _narrowing(len(walkers), rng)
        trials = walkers[:, None] + lengths[..., None] * _directions(task, walkers, rng)[:, None]
        usable = (np.abs(trials - 0.5) <= 0.5)[..., task.continuous].all(axis=-1)
        usable &= np.abs(lengths) > _THINNEST
        trials = task.snap(trials.reshape(lengths.size, task.n_dims)).reshape(trials.shape)
        for i, line in enumerate(trials):
            if (x := next(filter(task.allows, line[usable[i]]), None)) is not None:
                walkers[i] = x
                visited.append(x.copy())
    return np.reshape(visited, (len(visited), task.n_dims))


def _narrowing(n: int, rng: np.random.Generator) -> Array:
    """For each of `n` lines, the signed lengths to try in turn."""
    lengths, low, high = rng.random((_N_SHRINKS, n)), -np.ones(n), np.ones(n)
    for row in lengths:
        row[:] = low + row * (high - low)
        low, high = np.where(row < 0, row, low), np.where(row < 0, high, row)
    return lengths.T


def _directions(task: Task, walkers: Array, rng: np.random.Generator) -> Array:
    n, d = walkers.shape
    if d == 0:
        return walkers
    one, other = np.eye(d)[rng.integers(d, size=(2, n))]
    # Only a move towards another category can change one.
    anywhere = (task.sample(n, rng) - walkers) * (~task.continuous | task.continuous.all())
    # An exchange keeps a sum, and the line between two walkers follows a slanted set.
    along = walkers[rng.permutation(n)] - walkers[rng.permutation(n)]
    kinds = np.array([one, one, one - other, anywhere, along])
    chosen = kinds[rng.integers(len(kinds), size=n), np.arange(n)]
    sizes = np.abs(chosen).max(axis=1, keepdims=True)
    return np.asarray(np.where(sizes > 0, chosen / np.maximum(sizes, 1e-300), one))


def is_flat(task: Task, points: Array) -> bool:
    """Whether the set around these allowed points is a surface."""
    if not _is_stuck(task, points):
        return False
    # They may only be corners of a solid set.
    starts, rng = points[:_N_WALKERS], np.random.default_rng(0)
    return _is_stuck(task, walk(task, starts, 20 + 4 * task.n_dims, rng))


def _is_stuck(task: Task, points: Array) -> bool:
    """Whether some continuous coordinate cannot move alone from any of these points."""
    return not all(
        any(
            task.allows(moved)
            for x in points
            for length in (_THINNEST, _HAIR)
            for moved in (x + length * step, x - length * step)
            if moved.min() >= 0 and moved.max() <= 1
        )
        for step in np.eye(task.n_dims)[task.continuous]
    )
