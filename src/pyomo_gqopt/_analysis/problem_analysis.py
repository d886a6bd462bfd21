"""Facts about a Problem that several methods need, each computed at most once."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

from pyomo_gqopt._analysis.convex_form import ConvexForm, build_convex_form
from pyomo_gqopt._analysis.curvature import UnrecognisedStructureError
from pyomo_gqopt._analysis.implied_integers import find_integral_variables
from pyomo_gqopt._analysis.indicators import find_indicators
from pyomo_gqopt._analysis.objective_step import detect_objective_step
from pyomo_gqopt._model.problem import Problem

T = TypeVar("T")
_results: WeakKeyDictionary[Problem, dict[Any, Any]] = WeakKeyDictionary()


class _Fact(Generic[T]):
    """Unlike `cached_property`, it holds no lock, since an analysis may outlast its solve."""

    def __init__(self, compute: Callable[[Problem], T]) -> None:
        self._compute = compute

    def __get__(self, analysis: "ProblemAnalysis", owner: Any) -> T:
        results = _results.setdefault(analysis.problem, {})
        if self not in results:
            results[self] = self._compute(analysis.problem)
        return results[self]


def _try_convex_form(problem: Problem) -> ConvexForm | str:
    try:
        return build_convex_form(problem)
    except UnrecognisedStructureError as error:
        return str(error)


class ProblemAnalysis:
    """Lazy facts about a problem. They are shared, and so read-only, until the problem is freed.

    Parameters
    ----------
    problem : Problem
        Analyses of the same object share their results.
    """

    indicators = _Fact(find_indicators)
    integral_variables = _Fact(find_integral_variables)
    objective_step = _Fact(detect_objective_step)
    convex_form = _Fact(_try_convex_form)  # or the reason why the rows are not convex

    def __init__(self, problem: Problem) -> None:
        self.problem = problem


def prefers_perspective_cuts(p: Problem) -> bool:
    """Whether most terms of Q are in variables with a binary indicator."""
    return bool(
        p.integer.any() and (ProblemAnalysis(p).indicators[p.Q.indices] >= 0).sum() > p.Q.nnz / 2
    )
