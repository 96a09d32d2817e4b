"""Tells the caller early, if a run makes no progress and no other M is in reach."""

from .policy import Policy, Progress

#: Nothing is said before a run has done this many iterations, and this much work.
ITERATIONS, WORK = 100, 1e9
#: It must be predicted to need this many times its past, and every way out this much work.
STALLED, SOON = 20, 1e10
#: An untried M that is forecast to need fewer iterations than this is a way out, at any cost.
FEW = 500


def first_look(policy: Policy) -> float:
    """Return the iterations of a run before which there is nothing to say."""
    return max(ITERATIONS, WORK / policy.iteration)


def forewarning(policy: Policy, run: Progress) -> str | None:
    ahead = min(run.predicted, run.iterations_left)
    if run.done < first_look(policy) or ahead < max(STALLED * run.done, SOON / policy.iteration):
        return None
    rivals = [other for other in policy.others if other.M is not policy.current.M]
    for other in rivals:
        if other.cost(run) < SOON or (
            run.wanted < FEW * other.forecast.rate and not other.M.direct
        ):
            return None

    M = policy.current.M
    if run.predicted < run.iterations_left:
        needed = f"about {_rounded(run.predicted)} more iterations"
    else:
        needed = f"more than the {run.iterations_left:,} iterations that maxiter leaves"
    costs = [
        f"M={other.M.name!r} would take as long as {_rounded(other.cost(run) / policy.iteration)}"
        for other in rivals
    ]
    remedies = [M.advice, "a preconditioner made for this problem as M", "a looser tolerance"]
    return (
        f"This solve will be slow. After {run.done:,} iterations under M={M.name!r}, its rate "
        f"predicts {needed}, and {' and '.join(costs) or 'no other M can be built'}. It goes "
        f"on. What may help: {'; '.join(filter(None, remedies))}"
    )


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
