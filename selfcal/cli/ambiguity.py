"""`selfcal ambiguity`: fix the integers of a float solution in a file."""

import logging
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

from selfcal.cli.options import Json, emit
from selfcal.errors import UsageError

if TYPE_CHECKING:
    from selfcal.ambiguity import FloatSolution, Solution
    from selfcal.lattice import Reduction

#: Each method's function in `selfcal.ambiguity`, and the keyword there of each option that applies to it.
METHODS = {
    "least-squares": ("integer_least_squares", {"count": "count", "budget": "budget"}),
    "ratio": ("ratio_test", {"max_ratio": "max_ratio", "budget": "budget"}),
    "failure-rate": (
        "fixed_failure_rate",
        {"failure_rate": "failure_rate", "seed": "rng", "samples": "samples", "budget": "budget"},
    ),
    "aperture": ("aperture_bootstrapping", {"failure_rate": "failure_rate"}),
    "partial": ("partial_fixing", {"success_rate": "success_rate", "budget": "budget"}),
    "equivariant": ("best_integer_equivariant", {"budget": "budget"}),
    "blocks": ("vectorial_bootstrapping", {"block_size": "blocks", "budget": "budget"}),
    "overlapping": ("overlapping_blocks", {"block_size": "size", "budget": "budget"}),
    "bootstrapping": ("bootstrapping", {}),
    "rounding": ("rounding", {}),
}
#: For the options that have no default in the library.
DEFAULTS = {"failure_rate": 0.001, "seed": 0}
#: An untested fix with a lower success rate than this draws a warning.
SAFE_RATE = 0.99
#: The equivariant mean's candidates can be thousands; only so many are printed.
MOST_AVERAGED = 5


def _fraction(text: str) -> float:
    try:
        return float(Fraction(text) if "/" in text else text)
    except (ValueError, ArithmeticError):
        raise BadParameter(f"{text!r} is not a number such as 0.25 or 1/3.") from None


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="JSON, npz, MATLAB or text: the estimate and its covariance.")],
    method: Annotated[str, Option(metavar="NAME", help=f"One of: {', '.join(METHODS)}.")] = "least-squares",
    count: Annotated[int | None, Option(metavar="N", min=1, help="least-squares: candidates.  [default: 2]")] = None,
    max_ratio: Annotated[
        float | None,
        Option(metavar="RATIO", parser=_fraction, help="ratio: the largest best cost / second cost.  [default: 1/3]"),
    ] = None,
    failure_rate: Annotated[
        float | None, Option(metavar="P", help="failure-rate, aperture: the chance of a wrong fix.  [default: 0.001]")
    ] = None,
    success_rate: Annotated[
        float | None, Option(metavar="P", help="partial: the least chance of a right fix.  [default: 0.995]")
    ] = None,
    block_size: Annotated[
        int | None, Option(metavar="N", min=1, help="blocks, overlapping: integers in a block.  [default: 200]")
    ] = None,
    budget: Annotated[int | None, Option(metavar="NODES", min=1, help="Cut a search short after this many.")] = None,
    seed: Annotated[
        int | None, Option(metavar="N", min=0, help="failure-rate: for its simulation.  [default: 0]")
    ] = None,
    as_json: Json = False,
    samples: Annotated[
        int | None, Option(metavar="N", min=1, help="failure-rate: simulate this many, however long it takes.")
    ] = None,
) -> None:
    """Fix a float vector to integers, given its covariance.

    JSON, npz and MATLAB files hold `estimate` and `covariance`, or `ahat` and `Qahat`. If they also hold `parameters`,
    `parameter_covariance` and `cross_covariance`, those real parameters are conditioned on the fix. A text file has
    the estimate on its first line and the covariance below, or the estimate in its first column. Rows may have labels.
    """
    from selfcal import ambiguity
    from selfcal.io.float_solutions import read_problem
    from selfcal.lattice import Reduction

    if method not in METHODS:
        raise UsageError(f"Unknown --method {method!r}. Choose from {', '.join(METHODS)}.")
    name, keywords = METHODS[method]
    given = {"count": count, "max_ratio": max_ratio, "failure_rate": failure_rate, "success_rate": success_rate}
    given |= {"block_size": block_size, "budget": budget, "seed": seed, "samples": samples}
    given = {option: value for option, value in given.items() if value is not None}
    for option in given.keys() - keywords.keys():
        users = " or ".join(other for other, (_, accepted) in METHODS.items() if option in accepted)
        raise UsageError(f"--{option.replace('_', '-')} does not apply to --method {method}. Use --method {users}.")
    options = {keywords[option]: value for option, value in (DEFAULTS | given).items() if option in keywords}
    estimator = partial(getattr(ambiguity, name), **options)

    arrays = read_problem(file)
    reduction = Reduction.from_covariance(arrays["covariance"])
    model = ambiguity.FloatSolution.from_blocks(**arrays) if "parameters" in arrays else None
    summary = _summary(method, arrays["estimate"], estimator(arrays["estimate"], reduction), reduction, model)
    log = logging.getLogger("selfcal")
    if not summary["complete"]:
        log.warning("The search was cut short, so the result is not proved. Raise --budget, or try --method partial.")
    if not summary["consistent"]:
        log.warning(
            f"The integers do not fit the covariance: right ones would cost as much with a chance of "
            f"{summary['p_value']:.2g}. Look for a bias or a covariance that is too small, and do not trust the rates."
        )
    if _is_a_guess(summary):
        log.warning("These integers may well be wrong. Test them with --method failure-rate, or use --method partial.")
    emit(summary, _text(summary), as_json=as_json)


def _is_a_guess(summary: dict[str, Any]) -> bool:
    return bool(summary["accepted"] and summary["threshold"] is None and summary["success_rate"] < SAFE_RATE)


def _summary(
    method: str, estimate: Any, solution: "Solution", reduction: "Reduction", model: "FloatSolution | None"
) -> dict[str, Any]:
    from selfcal.ambiguity import adop, success_rate
    from selfcal.ambiguity.solution import declined_if_inconsistent

    p_value, consistent = solution.p_value, solution.consistent
    if method == "partial":
        solution = declined_if_inconsistent(solution, estimate)
    listed = slice(MOST_AVERAGED if method == "equivariant" else None)
    summary = {
        "method": method,
        "values": solution.points[0] if solution.accepted else solution.values,
        "accepted": solution.accepted,
        "fixed": solution.fixed,
        "complete": solution.complete,
        "points": solution.points[listed],
        "costs": solution.costs[listed],
        "ratio": solution.ratio,
        "threshold": solution.threshold,
        "p_value": p_value,
        "consistent": consistent,
        "success_rate": success_rate(reduction, "variances" if method == "rounding" else "bootstrapping"),
        "adop": adop(reduction),
    }
    if solution.fixed and not solution.accepted:
        summary |= {"combinations": solution.combinations, "integers": solution.integers}
    if model is not None:
        conditioned = model.condition(solution)
        covariance = conditioned.covariance
        if _is_a_guess(summary) or (solution.fixed and not consistent):
            # The mean squared error if the integers may be any: that of the float solution, and the step away from it.
            step = conditioned.parameters - model.parameters
            covariance = model.parameter_covariance + step[:, None] * step
        summary |= {"parameters": conditioned.parameters, "parameter_covariance": covariance}
    return summary


def _text(summary: dict[str, Any]) -> str:
    def row(numbers: Any, style: str = "") -> str:
        return " ".join(format(number, style) for number in numbers.tolist())

    n = len(summary["values"])
    rows = [
        ("Values", row(summary["values"], "d" if summary["accepted"] else ".6f")),
        ("Fixed", f"{summary['fixed']} of {n}" + ("" if summary["complete"] else ", by a search that was cut short")),
    ]
    if "combinations" in summary:
        pairs = zip(summary["combinations"], summary["integers"], strict=True)
        rows += [("  combination", f"[{row(combination)}] = {integer}") for combination, integer in pairs]
    elif len(summary["costs"]) > 1 or summary["threshold"] is not None:
        pairs = zip(summary["points"], summary["costs"], strict=True)
        rows += [(f"Candidate {i}", f"{row(point)}  (cost {cost:.6g})") for i, (point, cost) in enumerate(pairs, 1)]
    else:
        rows += [("Cost", f"{summary['costs'][0]:.6g}")] if summary["accepted"] else []
    if len(summary["costs"]) > 1:
        rows.append(("Best / second", f"{summary['ratio']:.4g}"))
    if summary["threshold"] is not None:
        rows.append(
            ("Test", f"{'passed' if summary['accepted'] else 'failed'} at threshold {summary['threshold']:.4g}")
        )
    if summary["fixed"] or summary["method"] != "partial" or not summary["consistent"]:
        verdict = "passed" if summary["consistent"] else "failed"
        rows.append(("Chi-square", f"{verdict}, p = {summary['p_value']:.3g}"))
    rows.append(
        ("Success rate", f"at least {summary['success_rate']:.6g} for all {n} (ADOP {summary['adop']:.3g} cycles)")
    )
    if "parameters" in summary:
        rows.append(("Parameters", row(summary["parameters"], ".13g")))
        rows.append(("  deviations", row(summary["parameter_covariance"].diagonal() ** 0.5, ".3g")))
    return "\n".join(f"{label:<15}{text}" for label, text in rows)
