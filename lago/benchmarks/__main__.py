"""The command line of the benchmarks."""

import argparse
import os
from collections.abc import Collection
from pathlib import Path

from attrs import evolve

from lago.benchmarks._problems.catalogue import (
    CONSTRAINED_GROUPS,
    FIT_GROUPS,
    GROUPS,
    WIDE,
    problem_named,
    problem_names,
)
from lago.benchmarks._problems.curves import CURVES
from lago.benchmarks._problems.simulator import TROUBLES
from lago.benchmarks._races import (
    ablation,
    airfoil,
    cutest,
    cutest_values,
    local_step,
    many_limits,
    mdao,
    noise,
    overhead,
    parallel,
    race,
    rounds,
    stopping,
    troubles,
)
from lago.benchmarks._races.peers import (
    CONSTRAINED_PEERS,
    EGOBOX_CALLS,
    FIT_PEERS,
    GRADIENT_PEERS,
    PEERS,
)
from lago.benchmarks._races.petab import PEER_FOR, PETAB_TARGET
from lago.benchmarks._races.reproduction import SECTIONS
from lago.benchmarks._races.runner import TARGET, Job, Runner
from lago.benchmarks._races.variants import ABLATIONS, composer_named


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m lago.benchmarks", description="Prints Markdown tables."
    )
    commands = parser.add_subparsers(dest="command", required=True)

    def command(
        name: str, purpose: str, seeds: int = 0, stored: bool = False
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose)
        if seeds:
            how_many = "how many" if not stored else "how many; a quarter from 10-D up"
            sub.add_argument("--seeds", type=_positive, default=seeds, help=how_many)
            sub.add_argument("--first-seed", type=int, default=1000)
        if stored or name in ("noise", "cutest", "troubles", "stopping", "rounds"):
            sub.add_argument("--workers", type=_positive, default=os.cpu_count())
        if stored:
            kept = "finished runs, which are not repeated; delete it when a method changes"
            sub.add_argument("--out", type=Path, default=Path("lago-benchmarks.jsonl"), help=kept)
        return sub

    racing = command("race", "expected cost of several methods", 20, stored=True)
    ablated = command("ablation", "the default with one addition off at a time", 10, stored=True)
    stop = command(
        "early-stop", "the success rate with and without the early stop", 10, stored=True
    )
    for sub in (racing, ablated, stop):
        names = f"names, or groups: {', '.join(GROUPS)}"
        sub.add_argument("--problems", nargs="+", default=["paper"], help=names)
    for sub in (racing, ablated):
        sub.add_argument("--budget", type=_positive, default=210, help="per dimension")
        sub.add_argument(
            "--gradient", choices=["d", "1", "free", "none"], default="d", help="its cost"
        )
        sub.add_argument(
            "--target", type=float, default=TARGET, help="the error that counts as solved"
        )
    ablated.add_argument(
        "--variants",
        nargs="+",
        help=f"presets, or module:name of your own Composer; by default {', '.join(ABLATIONS)}",
    )
    racing.add_argument(
        "--methods",
        nargs="+",
        default=["default", *GRADIENT_PEERS],
        help=f"presets, peers ({', '.join(PEERS)}), or module:name of your own Composer",
    )
    racing.add_argument(
        "--errors", action="store_true", help="print the final median errors instead"
    )
    racing.add_argument("--each", action="store_true", help="add the ratio to each other method")
    racing.add_argument("--plot", type=Path, help="save the convergence plots here")
    paper = command("paper", "the paper's experiments", 50, stored=True)
    paper.add_argument("--sections", nargs="+", choices=list(SECTIONS), default=list(SECTIONS))
    started = command("cutest", "from a starting point, against SLSQP and L-BFGS-B")
    started.add_argument(
        "--problems", nargs="+", default=["tuning", "held-out"], help="CUTEst's names, or groups"
    )
    started.add_argument("--method", default="default", help="a preset, or module:name")
    started.add_argument("--seed", type=int, default=1000)
    started.add_argument(
        "--gradient",
        choices=["free", "none"],
        default="free",
        help="with none, BOBYQA races too, on the problems with at most bounds and 12 variables",
    )
    started.add_argument("--open", action="store_true", help="invent no box for an open side")
    troubled = command("troubles", "descents on imperfect simulations, by kind of problem", 3)
    subsets = {"models": [*CURVES], "troubles": [*TROUBLES]}
    subsets |= {"kinds": [*troubles.KINDS], "slopes": [*troubles.SLOPES]}
    for option, keys in subsets.items():
        troubled.add_argument(f"--{option}", nargs="+", choices=keys, default=keys)
    limited = command("constrained", "expected calls under constraints", 20, stored=True)
    names = f"names, or groups: {', '.join(CONSTRAINED_GROUPS)}"
    limited.add_argument("--problems", nargs="+", default=["tuning", "held-out"], help=names)
    limited.add_argument(
        "--methods",
        nargs="+",
        help="presets, module:name, or peers; by default ours against slsqp, or without a "
        f"gradient against cobyqa and egobox, whose runs end after {EGOBOX_CALLS} calls",
    )
    fits = command("fits", "expected calls to fit a model", 20, stored=True)
    names = f"names, or groups: {', '.join(FIT_GROUPS)}"
    fits.add_argument("--problems", nargs="*", default=list(FIT_GROUPS), help=names)
    files = "files of NIST's nonlinear regression, as further problems"
    fits.add_argument("--nist", nargs="+", default=[], metavar="FILE", help=files)
    fits.add_argument("--wide", action="store_true", help="give those files far wider boxes")
    rivals = (
        "presets, module:name, or peers; by default least_squares, and dfo-ls without a Jacobian"
    )
    fits.add_argument("--methods", nargs="+", help=rivals)
    for sub in (limited, fits):
        sub.add_argument("--gradient", choices=["free", "none"], default="free")
        sub.add_argument(
            "--target", type=float, default=1e-6, help="the error that counts as solved"
        )
        sub.set_defaults(budget=100)
    wing = command("airfoil", "least drag at a given lift, moment and thickness, against SLSQP")
    wing.add_argument(
        "--methods", nargs="+", default=["default", "slsqp"], help="presets, module:name, or slsqp"
    )
    wing.add_argument("--seed", type=int, default=1000)
    stops = command("stopping", "how often a run that stops is right, and at what cost", 10)
    stops.add_argument("--families", nargs="+", choices=list(stopping.families("tuning")))
    stops.add_argument("--plot", type=Path, help="save the picture of the calibration here")
    together = command("rounds", "rounds of many workers, against as many streams of restarts", 8)
    together.add_argument("--sizes", nargs="+", type=_positive, default=[16, 64], help="workers")
    together.add_argument("--nist", nargs="+", default=[], metavar="FILE", help=files)
    together.add_argument(
        "--gradient", choices=["free", "none"], default="free", help="with none, 8 against 1"
    )
    for sub in (stops, together):
        sub.add_argument("--group", choices=["tuning", "held-out"], default="held-out")
    driven = command("openmdao", "our driver against OpenMDAO's SciPy driver, until each stops")
    driven.add_argument("--models", nargs="+", help="by default all")
    models = command("petab", "expected calls to calibrate PEtab's models", 8, stored=True)
    models.add_argument("files", nargs="+", help="their YAML files")
    models.add_argument("--derivatives", choices=list(PEER_FOR), default="fisher")
    models.add_argument("--budget", type=_positive, default=30, help="per parameter")
    command("noise", "noisy objectives, against gp_minimize", 10)
    sleeping = command("parallel", "one worker against eight", 5)
    sleeping.add_argument("--seconds", type=float, default=1.0, help="the mean duration of a call")
    slots = command("dask", "the busy share of Dask's slots, in 3-D with free gradients", 3)
    slots.add_argument("--slots", type=_positive, default=8)
    slots.add_argument("--seconds", type=float, default=0.5, help="the duration of a call")
    slots.add_argument("--calls", type=_positive, default=300)
    command("overhead", "CPU time per step, against Optuna and scikit-optimize")
    steps = command("local-step", "CPU time per local step in 10-D, against Fides")
    steps.add_argument("--turns", type=_positive, default=9, help="how often each descent is timed")
    command("dimensions", "CPU time per step with free gradients in 10-D and 100-D, and Optuna's")
    command("many-limits", "CPU time per step under 20,000 constraint values")
    command("scaling", "time per step against the number of points and of threads")
    command("long-run", "time and memory of 2,100 evaluations in 10-D")
    return parser


def _report(options: argparse.Namespace) -> str:
    if options.command == "overhead":
        return overhead.overhead()
    if options.command == "dimensions":
        return overhead.dimensions()
    if options.command == "many-limits":
        return many_limits.many_limits()
    if options.command == "openmdao":
        return mdao.mdao(options.models)
    if options.command == "scaling":
        return overhead.scaling()
    if options.command == "long-run":
        return overhead.long_run()
    if options.command == "local-step":
        return local_step.local_step(options.turns)
    if options.command == "cutest":
        has_gradient = options.gradient == "free"
        match = cutest.calls_to_match if has_gradient else cutest_values.values_to_match
        match = cutest.calls_in_the_open if options.open else match
        return cutest.cutest(options.problems, match, options.method, options.seed, options.workers)
    if options.command == "airfoil":
        return airfoil.airfoil(options.methods, options.seed)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    if options.command == "troubles":
        return troubles.troubles(options.cells, options.models, seeds, options.workers)
    if options.command == "stopping":
        known = stopping.families(options.group)
        chosen = {name: known[name] for name in options.families or known}
        return stopping.stopping(chosen, seeds, options.workers, options.plot)
    if options.command == "rounds" and options.gradient == "none":
        return rounds.without_gradient(seeds, options.workers)
    if options.command == "rounds":
        names = [*rounds.MULTIMODAL[options.group].split(), *options.nist]
        return rounds.rounds(names, options.sizes, seeds, options.workers)
    if options.command == "noise":
        return noise.noise(seeds, options.workers)
    if options.command == "parallel":
        return parallel.parallel(seeds, options.seconds)
    if options.command == "dask":
        return parallel.dask(seeds, options.seconds, options.calls, options.slots)
    runner = Runner(options.out, options.workers)
    if options.command == "paper":
        return "\n\n".join(SECTIONS[name](runner, seeds) for name in options.sections)
    like = Job("", "", budget=getattr(options, "budget", 210))
    if options.command == "petab":
        like = evolve(like, gradient=options.derivatives, target=PETAB_TARGET)
        results = race.with_all_seeds(runner, like, options.files, options.methods, seeds)
        return f"{race.race(results, PETAB_TARGET)}\n\n{race.errors(results)}"
    if options.command == "early-stop":
        both = (
            race.collect(runner, evolve(like, tol=tol), options.problems, ["default"], seeds)
            for tol in (0.0, None)
        )
        return race.early_stop(*both)
    like = evolve(like, gradient=options.gradient, target=options.target)
    if options.command == "ablation":
        methods = ["default", *options.variants]
        results = race.collect(runner, like, options.problems, methods, seeds)
        return ablation.ablation(results, options.target)
    results = race.collect(runner, like, options.problems, options.methods, seeds)
    if options.command == "constrained":
        return "\n\n".join(f(results, options.target) for f in (race.race, race.against_each))
    if options.command == "fits":
        return race.race(results, options.target)
    if options.plot:
        race.draw(results, options.target, options.plot)
    if options.errors:
        return race.errors(results)
    return race.race(results, options.target) + (
        f"\n\n{race.against_each(results, options.target)}" if options.each else ""
    )


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    own_peers = {"constrained": [*CONSTRAINED_PEERS], "fits": [*FIT_PEERS], "airfoil": ["slsqp"]}
    peers: Collection[str] = own_peers.get(options.command, PEERS)
    try:
        if options.command == "cutest":
            options.problems = cutest.chosen(options.problems)
            composer_named(options.method)
            if options.open and options.gradient == "none":
                raise ValueError("--open needs a gradient")
        elif options.command == "troubles":
            options.cells = troubles.cells(options.troubles, options.kinds, options.slopes)
            if not options.cells:
                raise ValueError("these troubles cannot occur in these kinds with these slopes")
        elif options.command == "constrained":
            options.problems = problem_names(options.problems, CONSTRAINED_GROUPS)
            rivals = ["cobyqa", "egobox"] if options.gradient == "none" else ["slsqp"]
            options.methods = options.methods or ["default", *rivals]
        elif options.command == "petab":
            options.methods = peers = ["default", PEER_FOR[options.derivatives]]
            for problem in map(problem_named, options.files):
                if options.derivatives == "residuals" and getattr(problem, "offset", None) is None:
                    raise ValueError(f"{problem.name} has no residuals: it estimates its noise")
        elif options.command == "fits":
            if options.wide and not options.nist:
                raise ValueError("--wide needs --nist")
            options.problems = problem_names(options.problems, FIT_GROUPS)
            options.problems += [p + WIDE * options.wide for p in options.nist if problem_named(p)]
            rivals = [*FIT_PEERS] if options.gradient == "none" else ["least_squares"]
            options.methods = options.methods or ["default", *rivals]
        else:
            options.problems = problem_names(getattr(options, "problems", []))
        if options.command == "ablation":
            options.variants = ablation.chosen_variants(options.variants, options.gradient)
        for method in getattr(options, "methods", []):
            if method in GRADIENT_PEERS and getattr(options, "gradient", "") == "none":
                raise ValueError(f"{method} needs a gradient")
            if method not in peers:
                composer_named(method)
    except (ValueError, ImportError, AttributeError, OSError) as error:
        parser.error(str(error))
    print(_report(options))


if __name__ == "__main__":
    main()
