"""Collects distinct local optima of a continuous model by multistart."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_gqopt._methods.multipliers import compute_multipliers_near, compute_variable_sizes
from pyomo_gqopt._methods.pipeline import run_pipeline
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution, find_violation, verify_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import Solution, SolveResult
from pyomo_gqopt._numerics.nlp.local import MU_AT_OPTIMUM, MU_WARM_START, find_local_optimum
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.subcontext import SubContext

_BASE_START_COUNT, _STARTS_PER_SOLUTION, _MAX_STARTS = 30, 10, 1000
_GRACE_PERIOD_SECONDS = 0.3
# Fractions of each variable's size: the distance of duplicates, and the perturbation.
_DUPLICATE_DISTANCE, _PERTURBATION = 1e-3, 1e-3
_OBJECTIVE_TOLERANCE = 1e-6
_INTERPOLATION_FRACTION = 0.382  # not 0.5, where evenly spaced optima have a third one
_SAMPLING_RADIUS = 10.0  # times a variable's size at the best solution, if its bounds are large


def solve_with_local_optima(problem: Problem, context: SolveContext) -> SolveResult:
    """Return the global search's solution, followed by local optima without any proof."""
    incumbents: list[Floats] = []

    def on_solution(value: float, x: Floats) -> None:
        incumbents.append(x)
        context.try_solution(value, x)

    inner = SubContext(context, on_solution, context.raise_bound)
    inner.log = context.log
    result = replace(run_pipeline(problem, inner), history=context.get_history())
    is_convex = result.method in ("linear", "convex")
    if is_convex or not result.list_solutions():
        return result
    if context.should_stop():
        context = SolveContext(
            context.options.remove_stop_criteria(
                time_limit=_GRACE_PERIOD_SECONDS, node_limit=np.inf
            )
        )
    best, *others = _Multistart(problem, result, context).collect_optima(incumbents)
    bound = min(result.bound, best.value)
    others = [other for other in others if other.value <= inner.objective_limit]
    return replace(result, solution=best.x, value=best.value, bound=bound, others=tuple(others))


class _Multistart:
    def __init__(self, problem: Problem, result: SolveResult, context: SolveContext) -> None:
        self._problem, self._context = problem, context
        self._random = context.create_random_generator()
        self._best = Solution(result.value, result.solution)

    def collect_optima(self, incumbents: list[Floats]) -> list[Solution]:
        polished = self._solve_locally(self._best.x, MU_AT_OPTIMUM)
        optima = [polished if polished and polished.value < self._best.value else self._best]
        for start in self._generate_starts(incumbents):
            if self._context.should_stop():
                break
            new = self._solve_locally(start, MU_WARM_START)
            if (
                new
                and not any(self._is_duplicate(new, old) for old in optima)
                and self._is_minimum(new)
            ):
                optima.append(new)
        return sorted(optima, key=lambda solution: solution.value)[
            : self._context.options.solutions
        ]

    def _generate_starts(self, incumbents: list[Floats]) -> Iterator[Floats]:
        problem, x = self._problem, self._best.x
        yield from incumbents[::-1]
        radius = _SAMPLING_RADIUS * np.maximum(np.abs(x), 1.0)
        radius[problem.widths < _SAMPLING_RADIUS**2 * radius] = np.inf
        lower, upper = np.maximum(problem.lower, x - radius), np.minimum(problem.upper, x + radius)
        count = _BASE_START_COUNT + _STARTS_PER_SOLUTION * self._context.options.solutions
        for _ in range(min(count, _MAX_STARTS)):
            yield lower + self._random.random(problem.n) * (upper - lower)

    def _solve_locally(self, start: Floats, mu: float) -> Solution | None:
        problem = self._problem
        start = np.nan_to_num(complete_solution(problem, start), posinf=0.0, neginf=0.0)
        x = complete_solution(
            problem, find_local_optimum(problem, start, self._context.should_stop, mu)
        )
        value = verify_solution(problem, x, self._context.options.feasibility_tol)
        return None if value is None else Solution(value, x)

    def _is_minimum(self, solution: Solution) -> bool:
        """Return whether `solution` is stationary and, unlike a saddle, stable if perturbed."""
        x = solution.x
        perturbation = (
            _PERTURBATION
            * compute_variable_sizes(self._problem, x)
            * self._random.standard_normal(len(x))
        )
        resolved = self._solve_locally(x + perturbation, MU_AT_OPTIMUM)
        if resolved is None or self._is_better(resolved, solution):
            return False
        return compute_multipliers_near(self._problem, x, self._context) is not None

    def _is_duplicate(self, one: Solution, other: Solution) -> bool:
        """Return whether the solutions are close, or connected by a path of equal objective."""
        distance = self._compute_distance(one.x, other.x)
        if distance <= _DUPLICATE_DISTANCE:
            return True
        if self._is_better(one, other) or self._is_better(other, one):
            return False
        intermediate = one.x + _INTERPOLATION_FRACTION * (other.x - one.x)
        x = complete_solution(self._problem, intermediate)
        is_flat = not self._is_better(one, Solution(self._problem.compute_objective(x), x))
        if is_flat and not find_violation(self._problem, x, self._context.options.feasibility_tol):
            return True
        local_minimum = self._solve_locally(intermediate, MU_AT_OPTIMUM)  # the path may be curved
        if local_minimum is None or self._is_better(one, local_minimum):
            return False
        return (
            self._compute_distance(local_minimum.x, intermediate)
            < _INTERPOLATION_FRACTION / 3 * distance
        )

    def _is_better(self, one: Solution, other: Solution) -> bool:
        margin = max(self._context.options.abs_gap, _OBJECTIVE_TOLERANCE * abs(other.value))
        return one.value < other.value - margin

    def _compute_distance(self, x: Floats, y: Floats) -> float:
        relative_distances = np.abs(x - y) / compute_variable_sizes(
            self._problem, np.maximum(np.abs(x), np.abs(y))
        )
        return float(relative_distances[~self._problem.auxiliary].max(initial=0.0))
