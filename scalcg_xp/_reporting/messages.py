"""The sentence that tells how a run ended, and what to do about it."""

import math

from scalcg_xp._algorithm import Termination, Tolerances
from scalcg_xp._basics.status import Status

_RESUME = "To go on, raise it and pass state=res.state."
INACCURATE_DIFFERENCES = (
    "Stalled: finite differences are at their precision limit, and too inaccurate here to show the "
    "way down or a smooth minimum. f may have a kink or noise. Supply the gradient with jac=, take "
    "any large constant out of f, or loosen gtol."
)
SUSPECT_PRECOND = (
    " A precond that is singular, or nearly so, hides part of the gradient: try without it, or add "
    "a multiple of v to its result."
)
LEFT_THE_CONSTRAINT = (
    " f has a slope that the gradient lacks, as when the gradient is projected. A learned metric "
    "leaves such a constraint, so the run went back and on with precond='identity'."
)
FLAT_DIRECTIONS = (
    " f is nearly flat along many directions, as with more unknowns than data. A learned metric "
    "moves x along those, so the run went back and on with precond='identity'."
)
STOPPED_IN_A_METRIC = (
    " A learned metric moves poorly determined parts of x sooner. If stopping early is your "
    "regularization, pass precond='identity'."
)


def describe(termination: Termination, tolerances: Tolerances, precision: str) -> str:
    gmax, scatter = termination.gmax, termination.scatter
    short = f"max|g| = {gmax:.2e} ({_tolerance(termination, tolerances)})"
    match termination.status:
        case Status.CONVERGED if termination.solved_start:
            where = "near" if termination.it.nit else "at"
            return f"Converged {where} x0: max|g| = {gmax:.2e}, and a step changes next to nothing."
        case Status.CONVERGED if termination.at_limit:
            return (
                f"Converged at the precision limit of {precision}: max|g| = {gmax:.2e}, and "
                "the step that is left is lost in rounding."
            )
        case Status.CONVERGED:
            return f"Converged: {short}."
        case Status.FTOL:
            return f"Converged: the last step changed f by less than ftol |f|; {short}."
        case Status.MAXITER | Status.MAXFEV | Status.MAXTIME:
            return f"Stopped by {termination.status.name.lower()} at {short}. {_RESUME}"
        case Status.CALLBACK:
            return f"Stopped by the callback, which raised StopIteration, at {short}."
        case Status.STALLED if scatter:
            return (
                f"Stalled: f differs between calls at the same x, by {scatter:.1e}. The "
                "method needs one fixed function: keep the batch and the random seed the same, "
                "and switch dropout off."
            )
        case Status.STALLED if termination.by_metric:
            return (
                f"Stalled at {short}: no step in the metric lowers f any more, but along the plain "
                "gradient this is no minimum. Go on from res.x with precond='identity'."
            )
        case Status.STALLED if tolerances.automatic:
            return (
                f"Stalled at {short}: no step lowers f any more, but this does not look like a "
                "smooth minimum. f may have a kink, noise or a constant too large for the "
                f"precision limit of {precision}, or the gradient is wrong: try check_gradient."
            )
        case Status.STALLED:
            wider = ", use float64" if precision == "float32" else ""
            return (
                f"Stalled at {short}: no step lowers f any more. Usually this is the precision "
                f"limit of {precision}: loosen gtol{wider} or rescale the problem. Otherwise f "
                "is not smooth here, or the gradient is wrong: try check_gradient."
            )
        case Status.NOT_FINITE:
            return _not_finite(termination, short, termination.it.nit)
        case Status.UNBOUNDED:
            return (
                f"f seems unbounded below: it fell to {termination.f:.2e}. Check the sign of the "
                "objective, or add a term that bounds it."
            )
        case Status.BAD_GRADIENT:
            return (
                "f does not change as the gradient says that it should, so the gradient seems "
                "wrong. Test it with check_gradient. Under autodiff, look for a term that is cut "
                "from the graph."
            )


def _tolerance(termination: Termination, tolerances: Tolerances) -> str:
    tolerance = tolerances.tolerance(termination.it)
    if tolerance == tolerances.gtol:
        return f"{'default ' * tolerances.automatic}gtol {tolerance:.2e}"
    name = "default tolerance" if tolerances.automatic else "tolerance by grtol"
    return f"{name} {tolerance:.2e}, {tolerances.grtol:.2g} of the first max|g|"


def _not_finite(termination: Termination, short: str, nit: int) -> str:
    faults = []
    if not math.isfinite(termination.f):
        faults.append(f"f is {termination.f}")
    if not math.isfinite(termination.gmax):
        faults.append(f"the gradient holds {'NaN' if math.isnan(termination.gmax) else 'inf'}")
    if faults:
        where = "at the resumed point" if nit else "at x0"
        return (
            f"The objective is not finite {where}: {' and '.join(faults)}. Start inside the "
            "function's domain, and look for an overflow or a division by zero."
        )
    return (
        f"Stopped at {short}: even the shortest step downhill makes f or the gradient NaN or "
        "inf. The lowest point may lie on the edge of the domain: change variables to remove it."
    )
