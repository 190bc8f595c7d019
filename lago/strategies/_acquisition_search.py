"""Maximises an acquisition outside the trust region: many candidates, then a short climb."""

from itertools import islice

import numpy as np
from attrs import evolve, field, frozen
from attrs.validators import is_callable, optional
from scipy.spatial.distance import cdist

from lago._core.checks import count, number
from lago._core.contracts import require
from lago._core.feasible import is_thin, walk
from lago._core.interfaces import GlobalProposer
from lago._core.posterior import Posterior
from lago._core.records import Array, Proposal
from lago._core.run import Run
from lago.strategies._acquisitions import EI, LCB, PI, Acquisition
from lago.strategies._hops import hops
from lago.strategies._plateaus import is_lifeless
from lago.strategies._restarts import trusts_descents_alone

# EI keeps one step in this many, in case a gain that looks negligible is not.
_EI_TURN = 4
# With noise it keeps more, since no descent follows and repeats are what refines the minimum.
_NOISY_EI_TURN = 2
# The steps from each good point, where a constraint refuses most other candidates.
_N_WALKED = 4


def default_candidates(n_dims: int) -> int:
    # Each costs time in proportion to d, so more of them would make a step quadratic in it.
    return 150 + 15 * min(n_dims, 20)


@frozen(kw_only=True)
class AcquisitionSearch(GlobalProposer):
    """Proposes the maximiser of an acquisition. Whichever that is, the gain reported is EI.

    Under nonlinear constraints both are weighed by the chance of feasibility.
    Points whose nearest evaluation failed are passed over while there are others.

    Attributes:
        acquisition: `EI()`, `PI()`, `LCB()`, or any function of the arrays mean and deviation
            and the best value that returns an array of scores, higher being better.
        n_candidates: How many points are scored; by default 150 + 15·d, and at most 450.
        n_starts: How many of the best then climb the score's gradient, all at once.
        n_climbs: The steps of that climb; 0 only samples.
        per_second: Subtract the logarithm of the expected duration from the score, which
            divides `EI` and `PI` by it.
        fill_below: Once there is a region, and no candidate's EI reaches this share of the gap
            from the best to the median value, three steps in four go to the emptiest place
            instead. With noise every other step does, if the model is surer of the best
            candidate than one evaluation would be. Under nonlinear constraints one in four always
            does, from the second descent on. Where descents are cheap and `run.is_blind`, three in
            four go where a descent may reach a new basin. All this applies only to plain `EI()`;
            0 turns it off.
    """

    acquisition: Acquisition = field(default=EI(), validator=is_callable())
    n_candidates: int | None = field(default=None, validator=optional(count(1)))
    n_starts: int = field(default=5, validator=count(1))
    n_climbs: int = field(default=4, validator=count())
    per_second: bool = False
    fill_below: float = field(default=1e-6, validator=number())

    @property
    def handles_constraints(self) -> bool:
        return True

    def propose_first(
        self, posterior: Posterior, run: Run, rng: np.random.Generator
    ) -> Proposal | None:
        """The minimiser of the mean."""
        return evolve(self, acquisition=LCB(0.0), per_second=False).propose(posterior, run, rng)

    def propose(self, posterior: Posterior, run: Run, rng: np.random.Generator) -> Proposal | None:
        best = run.target
        if posterior.noise and not run.violations[run.best]:
            # The lowest noisy value is mostly luck.
            lowest = np.argsort(run.scores)[:20]
            best = float(posterior.mean(run.points[lowest[run.violations[lowest] == 0]]).min())
        memory = run.last_global.memory if run.last_global else None
        if self._hops(run) and (x := self._first_usable(hops(run, rng), run)) is not None:
            return Proposal(x, _gain(x, posterior, best, run), memory)
        points = self._candidates(run, rng)
        if len(points) == 0:
            return None
        mean, std = posterior.predict(points)
        scores = self._score(mean, std, best) + self._bias(points, run)
        fills = self._fills(scores, std, posterior.noise, run)
        if fills and (x := self._emptiest(run, rng)) is not None:
            return Proposal(x, _gain(x, posterior, best, run), memory)
        open_by_score = (i for i in np.argsort(-scores, kind="stable") if run.is_open(points[i]))
        starts = list(islice(open_by_score, self.n_starts))
        if not starts:
            return None
        peaks, heights = self._climb(points[starts], posterior, run, best)
        ranked = np.vstack([peaks[np.argsort(-heights, kind="stable")], points[starts[:1]]])
        x = next(x for x in ranked if run.is_open(x))
        return Proposal(x, _gain(x, posterior, best, run), memory=peaks)

    @property
    def _may_leave_ei(self) -> bool:
        return self.acquisition == EI() and not self.per_second and self.fill_below > 0

    def _hops(self, run: Run) -> bool:
        """A model that knows nothing cannot rank points, but a descent from one can."""
        is_turn = run.region is not None and (len(run.history) + len(run.pending)) % _EI_TURN > 0
        is_due = (is_turn and trusts_descents_alone(run)) or is_lifeless(run, run.best)
        return self._may_leave_ei and is_due

    def _fills(self, scores: Array, std: Array, noise: float, run: Run) -> bool:
        """A model that expects nothing can only be proved wrong, and that is likeliest far away."""
        n_points = len(run.history) + len(run.pending)
        turn = _EI_TURN if run.task.noise is None else _NOISY_EI_TURN
        if not self._may_leave_ei or run.region is None or n_points % turn == 0:
            return False
        if run.task.noise is not None:
            # Noise keeps EI from decaying at a known minimum, so its size says nothing.
            return bool(std[scores.argmax()] < noise)
        if run.chance is not None and len(run.starts) > 1 and n_points % turn == 1:
            # Nor does EI decay beside a nonlinear limit, where lower values are always in sight.
            return True
        return bool(np.exp(scores.max()) < self.fill_below * run.spread)

    def _emptiest(self, run: Run, rng: np.random.Generator) -> Array | None:
        """Of random points outside the region, the farthest from all that are taken."""
        points = run.task.sample(self._n_candidates(run), rng)
        taken = np.vstack([run.points, *(step.x for step in run.pending)])
        # Left to distance alone the walls would win, where a point sees half as much.
        to_wall = np.minimum(points, 1 - points)[:, run.task.continuous].min(axis=1, initial=1)
        gaps = np.minimum(cdist(points, taken).min(axis=1), 3 * to_wall)
        return self._first_usable(points[np.argsort(-gaps, kind="stable")], run)

    def _first_usable(self, ranked: Array, run: Run) -> Array | None:
        usable = run.is_outside(ranked) & (self._history_bias(ranked, run) == 0)
        return next((x for x in ranked[usable] if run.is_open(x)), None)

    def _n_candidates(self, run: Run) -> int:
        return self.n_candidates or default_candidates(run.task.n_dims)

    def _score(self, mean: Array, std: Array, best: float) -> Array:
        scores = np.asarray(self.acquisition(mean, std, best), dtype=float)
        holds = scores.shape == mean.shape and not np.isnan(scores).all()
        require(holds, self, "its acquisition must return a number for each point, shape (n,)")
        return np.where(np.isfinite(scores), scores, np.where(scores > 0, 1e300, -1e300))

    def _bias(self, points: Array, run: Run) -> Array:
        # EI and PI are logarithms. Any other acquisition is taken to be in the objective's units.
        weight = 1.0 if run.chance is None or isinstance(self.acquisition, EI | PI) else run.spread
        return self._history_bias(points, run) + weight * run.log_chance(points)

    def _history_bias(self, points: Array, run: Run) -> Array | float:
        """What the history adds to the score: likely failures, and durations."""
        failed = run.values == np.inf
        if not (failed.any() or self.per_second):
            return 0.0
        distances = cdist(points, run.points, "sqeuclidean")
        bias = np.where(failed[distances.argmin(axis=1)], -1e301, 0.0)
        timed = [i for i, e in enumerate(run.history) if e.seconds] if self.per_second else []
        if timed:
            weights = 1 / (distances[:, timed] + 1e-12) ** 2
            log_seconds = np.log([run.history[i].seconds or 1 for i in timed])
            bias -= weights @ log_seconds / weights.sum(axis=1)
        return bias

    def _candidates(self, run: Run, rng: np.random.Generator) -> Array:
        task, d, n = run.task, run.task.n_dims, self._n_candidates(run)
        uniform = task.sample(n - 2 * (n // 3), rng)
        # Near good points, at every scale: late in a run the score's peaks are narrow.
        ranked = np.array(run.kept)[np.argsort(run.merits[list(run.kept)])]
        origins = run.points[ranked[(len(ranked) * rng.random(n // 3) ** 3).astype(int)]]
        near = origins + 10 ** rng.uniform(-3.2, -0.5, (n // 3, 1)) * rng.normal(size=origins.shape)
        # The best point with a coordinate or two redrawn, which uniform points never are.
        redrawn = rng.random((n // 3, d)) < 0.5 / d
        redrawn[np.arange(n // 3), rng.integers(d, size=n // 3)] = True
        crossed = np.where(redrawn, task.sample(n // 3, rng), run.points[run.best])
        groups = [uniform, near, crossed]
        if is_thin(task, uniform):
            groups.append(walk(task, origins[:50], _N_WALKED, rng))
        if run.last_global is not None and run.last_global.memory is not None:
            groups.append(run.last_global.memory)
        points = task.snap(np.vstack(groups))
        outside = run.is_outside(points)
        if run.region is not None and not outside.any():
            # If anything lies outside the ball, the farthest corner does.
            centre = run.region.centre.x
            points = np.where(task.continuous, centre < 0.5, centre)[None]
            outside = run.is_outside(points)
        return points[outside]

    def _climb(
        self, points: Array, posterior: Posterior, run: Run, best: float
    ) -> tuple[Array, Array]:
        """Gradient ascent with a secant step length for each point, kept outside the region."""

        def survey(at: Array) -> tuple[Array, Array]:
            mean, std, mean_gradient, std_gradient = posterior.predict_with_gradients(at)
            # Differences in mean and deviation spare an acquisition its own derivatives.
            h = np.maximum(1e-6 * std, 1e-14 * np.abs(mean) + 1e-300)
            means = np.concatenate([mean, mean + h, mean])
            stds = np.concatenate([std, std, std + h])
            score, by_mean, by_std = self._score(means, stds, best).reshape(3, -1, 1)
            with np.errstate(over="ignore", invalid="ignore"):
                slope = (by_mean - score) * (mean_gradient / h[:, None])
                slope += (by_std - score) * (std_gradient / h[:, None])
            blocked = ((at <= 0) & (slope < 0)) | ((at >= 1) & (slope > 0)) | ~run.task.continuous
            slope = np.where(blocked | ~(np.abs(slope) < 1e150), 0.0, slope)
            return score[:, 0] + self._bias(at, run), slope

        heights, slopes = survey(points)
        lengths = np.full(len(points), 0.05 * float(np.min(posterior.lengthscale)))
        for _ in range(self.n_climbs if run.task.continuous.any() else 0):
            norms = np.sqrt((slopes**2).sum(axis=1)) + 1e-300
            trials = _pushed_out(points + (slopes / norms[:, None]) * lengths[:, None], run)
            trials = run.task.snap(trials) if run.task.limits else trials
            new_heights, new_slopes = survey(trials)
            better = (new_heights > heights) & run.is_outside(trials)
            better &= [run.task.allows(x) for x in trials]
            moves = trials - points
            bend = np.maximum(((slopes - new_slopes) * moves).sum(axis=1), 0)
            bend = bend + 1e-150 * norms + 1e-300
            secant = (moves**2).sum(axis=1) * np.sqrt((new_slopes**2).sum(axis=1)) / bend
            lengths = np.where(better, np.minimum(secant, 4 * lengths), lengths / 4)
            points = np.where(better[:, None], trials, points)
            slopes = np.where(better[:, None], new_slopes, slopes)
            heights = np.where(better, new_heights, heights)
        return points, heights


def _gain(x: Array, posterior: Posterior, best: float, run: Run) -> float:
    chance = np.exp(run.log_chance(x[None]))
    return float((posterior.expected_improvement(x[None], best) * chance)[0])


def _pushed_out(points: Array, run: Run) -> Array:
    """Points inside the region move straight out to its surface; then all into the cube."""
    for region in run.regions:
        centre, radius = region.centre.x, region.clearance * (1 + 1e-9)
        stretch = radius / np.maximum(run.task.distance(points, centre), 1e-100)[:, None]
        points = np.where(stretch > 1, centre + stretch * (points - centre), points)
    return np.clip(points, 0.0, 1.0)
