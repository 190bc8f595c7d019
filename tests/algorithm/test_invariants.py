"""The method's invariants, over generated objectives, boxes, dimensions and seeds."""

import numpy as np
import pytest
import reference_sr1
from attrs import evolve, frozen
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import Counted, Wavy, assert_no_repeats, presets, problems, seeds, walk

from lago import Composer, Evaluation, Region, Run, Selector, Task, lago_minimize
from lago.presets import paper
from lago.strategies import AcquisitionSearch, GammaSelector, LengthscaleFilter, LocalOnly
from lago.surrogates import GaussianProcess

COMPOSERS = {"default": Composer(), "paper": paper()}


@frozen
class Alternating(Selector):
    """Two global steps after each local one."""

    def choose(self, local, global_, run):
        return local if len(run.history) % 3 == 0 else global_


@given(problems(), seeds, presets)
def test_candidates_are_in_the_cube_and_on_their_own_side(problem, seed, preset):
    composer = evolve(COMPOSERS[preset], selector=Alternating())
    kinds = set()
    for _, run in walk(problem, 14, composer=composer, random_state=seed):
        step = run.pending[-1]
        kinds.add(step.kind)
        assert step.x.min() >= 0 and step.x.max() <= 1
        if step.kind == "global":
            assert np.linalg.norm(step.x - run.region.centre.x) > run.region.radius
        if step.kind == "local":
            assert np.linalg.norm(step.x - run.region.centre.x) <= run.region.radius + 1e-12
    assert "global" in kinds


@settings(max_examples=30)
@given(st.integers(1, 10), seeds, st.sampled_from([0.5, 0.9, 0.99, 0.999999]))
def test_a_global_candidate_is_found_when_the_region_covers_nearly_everything(d, seed, cover):
    rng, problem = np.random.default_rng(seed), Wavy(d, seed)
    history = [Evaluation(x, problem.in_cube(x)[0]) for x in rng.random((8, d))]
    centre = history[0]
    farthest = np.linalg.norm(np.maximum(centre.x, 1 - centre.x))
    run = Run(Task(d), history, region=Region(centre, cover * farthest), kept=tuple(range(8)))
    posterior = GaussianProcess().fit(history, run.task, None)

    x = AcquisitionSearch().propose(posterior, run, rng).x
    assert np.linalg.norm(x - centre.x) > cover * farthest and x.min() >= 0 and x.max() <= 1
    covered = evolve(run, region=Region(centre, 1.001 * farthest))
    assert AcquisitionSearch().propose(posterior, covered, rng) is None


@pytest.mark.parametrize("preset", COMPOSERS)
def test_between_recentrings_the_region_is_a_standalone_sr1_trust_region(preset):
    compared = []

    @settings(max_examples=8)
    @given(problems(inside=True), seeds)
    @example(Wavy(6, 2000, inside=True), 829)
    def agrees(problem, seed):
        composer = evolve(COMPOSERS[preset], selector=Alternating())
        starts, reference, state = (), None, None
        for before, run in walk(problem, 36, composer=composer, random_state=seed):
            if run.region is None or run.region.ended:
                continue
            ours = (run.region.centre.x, run.region.radius, run.region.hessian)
            if run.starts != starts:
                starts, state = run.starts, ours
                reference = reference_sr1.iterates(problem.in_cube, *ours, preset == "default")
            elif before.awaited is not None and run.awaited is None and state is not None:
                state = next(reference, None)
                compared.append(state is not None)
            for mine, theirs in zip(ours, state or (), strict=False):
                np.testing.assert_allclose(mine, theirs, atol=1e-5 * np.abs(theirs).max())

    agrees()
    assert sum(compared) >= 20


@given(problems(ripple=0, inside=True), seeds, presets)
def test_convergence_is_superlinear_on_a_strongly_convex_function(problem, seed, preset):
    composer = evolve(COMPOSERS[preset], selector=LocalOnly())
    result = lago_minimize(
        problem.func,
        problem.bounds,
        jac=problem.jac,
        n_calls=250,
        random_state=seed,
        composer=composer,
    )
    points = (np.array(result.x_iters) - problem.low) / problem.width
    errors = np.minimum.accumulate(np.linalg.norm(points - problem.bottom, axis=1))
    d = len(problem.bounds)
    assert errors[-1] < 1e-7
    # SR1's rate is over d + 1 steps. Gradient descent would need about 35 for these four digits.
    assert ((errors < 1e-3) & (errors > 1e-7)).sum() <= d + 2


@settings(max_examples=50)
@given(st.integers(1, 10), seeds, st.floats(0, 2), st.booleans())
def test_the_filter_keeps_the_centre_and_exactly_what_lies_beyond(d, seed, nu, isotropic):
    rng = np.random.default_rng(seed)
    points = 0.5 + 10 ** rng.uniform(-4, -0.5, (40, 1)) * rng.uniform(-1, 1, (40, d))
    scale = rng.uniform(0.05, 1) if isotropic else rng.uniform(0.05, 1, d)
    keep = LengthscaleFilter(nu=nu).select(points, 7, scale, Task(d))
    for i, x in enumerate(points):
        assert keep[i] == (i == 7 or np.linalg.norm((x - points[7]) / scale) > nu)


@given(problems(), seeds, presets)
def test_after_an_accepted_step_the_surrogate_sees_the_filtered_data(problem, seed, preset):
    composer = evolve(COMPOSERS[preset], selector=GammaSelector(other_basins=False))
    for before, run in walk(problem, 8, composer=composer, random_state=seed):
        trial = before.awaited
        if before.region and trial is not None and run.region.centre is run.history[trial]:
            offsets = (run.points - run.points[trial]) / before.posterior.lengthscale
            far = np.linalg.norm(offsets, axis=1) > composer.data_filter.nu
            assert set(run.kept) == {trial} | {i for i in before.kept if far[i]}


@given(problems(), seeds, st.sampled_from([0.1, 1.0, 30.0]), presets)
def test_the_choice_is_global_exactly_when_ei_wins_or_the_region_has_ended(
    problem, seed, gamma, preset
):
    composer = COMPOSERS[preset]
    composer = evolve(composer, selector=evolve(composer.selector, gamma=gamma))
    for _, run in walk(problem, 24, composer=composer, random_state=seed):
        step = run.pending[-1]
        if step.kind not in ("global", "local"):
            continue
        if np.isnan(step.global_gain):
            # Only the default gives a descent the turn without a contest.
            assert preset == "default" and step.kind == "local" and not run.region.ended
        else:
            improvement = run.values.min() - (run.region.centre.value - step.local_gain)
            wins = run.region.ended or step.global_gain > gamma * improvement
            assert (step.kind == "global") == wins or np.isclose(
                step.global_gain, gamma * improvement, 0, 1e-13
            )


@settings(max_examples=25)
@given(
    problems(),
    seeds,
    st.sampled_from(["default", "paper", "paper-grad"]),
    st.sampled_from(["callable", True, None, "2-point", "3-point"]),
    st.integers(4, 45),
    st.sampled_from([0, 0.1, 1, 3]),
)
def test_the_books_balance_and_no_point_leaves_the_box(problem, seed, preset, mode, n_calls, price):
    jac = Counted(problem.jac)
    func = Counted((lambda x: (problem.func(x), jac(x))) if mode is True else problem.func)
    options = {"jac": jac if mode == "callable" else mode}
    if mode in ("callable", True):
        options["gradient_cost"] = price
    bests = []
    result = lago_minimize(
        func,
        problem.bounds,
        n_calls=n_calls,
        random_state=seed,
        composer=preset,
        callback=lambda r: bests.append(r.fun),
        **options,
    )
    assert bests == list(np.minimum.accumulate([problem.func(x) for x in func.points]))
    assert result.x_iters == func.points and result.fun == problem.func(result.x)
    assert (result.nfev, result.njev) == (len(func.points), len(jac.points))
    assert result.cost == len(func.points) + price * len(jac.points) <= n_calls
    low, high = np.transpose(problem.bounds)
    assert all((low <= x).all() and (x <= high).all() for x in func.points + jac.points)
    assert_no_repeats(func.points)
    assert_no_repeats(jac.points)


@given(problems(), seeds, presets)
def test_a_gradient_is_paid_for_only_on_a_local_step_or_a_recentring(problem, seed, preset):
    *_, (_, run) = walk(problem, 20, composer=preset, random_state=seed)
    paid = [i for i, e in enumerate(run.history) if e.gradient is not None]
    assert paid and all(i in run.starts or run.history[i].kind == "local" for i in paid)
