"""Converts LP solutions and start values into feasible solutions."""

import contextlib
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._numerics.nlp.local import (
    MAX_POLISH_VIOLATION,
    MU_AT_OPTIMUM,
    MU_COLD_START,
    MU_WARM_START,
    LocalSolver,
)
from pyomo_gqopt._plugins.heuristics.starts import replace_infinite_bounds
from pyomo_gqopt._plugins.propagators.fixing import fix_and_propagate
from pyomo_gqopt._plugins.separators.envelopes import Envelopes
from pyomo_gqopt._relaxation.domain import Domain
from pyomo_gqopt._relaxation.formulation import Formulation
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem
from pyomo_gqopt._search.work_counter import WorkCounter

_SOLUTION_CHECK_WORK = 300
_MAX_ABS_VALUE = 1e7
_LARGE_MODEL_SIZE = 2000  # variable count from which a local solve may fix most variables
_MAX_CORE_FRACTION, _CORE_DEPTH = 0.3, 2


class SolutionFinder:
    """Takes candidates as z or x, passes solutions to the context, and counts its work."""

    def __init__(
        self,
        lifted: LiftedProblem,
        formulation: Formulation,
        work_counter: WorkCounter,
        envelopes: Envelopes,
    ) -> None:
        self._lifted, self._problem, self._formulation = lifted, lifted.problem, formulation
        self._work_counter, self._envelopes = work_counter, envelopes
        self._integers = np.flatnonzero(self._problem.integer).astype(np.intc)
        self._search_count, self.is_busy = 0, False

    def try_candidate(self, z: Floats) -> None:
        """Try z as a solution if it is improving and feasible or nearly feasible."""
        with self._count_work():
            x = z[: self._problem.n]
            if self._lifted.presolved_problem.auxiliary.any() and self._polish_and_try(
                self._recompute_auxiliaries(x)
            ):
                return
            self._polish_and_try(x)

    def search_locally(self, z: Floats, mu: float | None = None) -> Floats | None:
        """Round the integers and solve the NLP locally. Return the final iterate, or None."""
        self._search_count += 1
        x = self._round_and_solve(
            z, mu or (MU_COLD_START, 1e-3, MU_COLD_START, MU_WARM_START)[self._search_count % 4 - 1]
        )
        context = self._work_counter.context
        min_improvement = 1e-7 * abs(context.value) if context.value < math.inf else 0.0
        if x is not None and self._problem.compute_objective(x) < context.value - min_improvement:
            self.try_candidate(x)
        return x

    def search_and_cut(self, z: Floats) -> None:
        """Search locally, then add the tangents that bound this integer assignment there."""
        if (x := self.search_locally(z)) is not None:
            self._envelopes.add_tangents(self._lifted.lift_solution(x))

    def refine_incumbent(self) -> None:
        """Move the incumbent to the nearby local optimum."""
        context = self._work_counter.context
        if (
            context.incumbent is not None
            and not self._problem.integer.all()
            and not context.should_stop()
        ):
            x = self._round_and_solve(self._lifted.scaling.scale(context.incumbent), MU_AT_OPTIMUM)
            if x is not None:
                self.try_candidate(x)

    @cached_property
    def box(self) -> Floats:
        """The bounds on x that the rows imply, without the objective limit."""
        return self._create_domain().box[:, : self._problem.n]

    @cached_property
    def fixed_mask(self) -> Bools:
        """The variables that local solves fix at their LP values.

        In a large, mostly linear model, these are the variables that are not near a nonlinear term
        in the constraint graph.
        """
        problem = self._problem
        core = problem.integer | problem.in_products
        core[problem.functions.get_columns()] = True
        if problem.n < _LARGE_MODEL_SIZE or core.mean() > _MAX_CORE_FRACTION / 2:
            return np.zeros(problem.n, bool)
        for depth in range(_CORE_DEPTH):
            rows = problem.absolute_A @ core > 0
            rows[problem.quadratic_rows] = True
            extended_core = core | (rows @ problem.absolute_A > 0)
            if extended_core.mean() > _MAX_CORE_FRACTION:
                return ~core & (depth > 0)
            core = extended_core
        return ~core

    @cached_property
    def _domain(self) -> Domain:
        return self._create_domain()

    def _create_domain(self) -> Domain:
        """Create a domain without the objective limit, which makes local solves fail more often."""
        lifted = self._lifted
        domain = Domain(
            self._formulation, lifted.sums, lifted.create_initial_box(), self._work_counter
        )
        domain.propagate_root(math.inf)
        return domain

    @cached_property
    def _solver(self) -> LocalSolver:
        return LocalSolver(self._problem, lambda: self._work_counter.context.should_stop())

    @contextlib.contextmanager
    def _count_work(self) -> Iterator[None]:
        before = self._solver.work
        with np.errstate(all="ignore"):
            yield
        self._work_counter.work += self._solver.work - before + 30

    def _recompute_auxiliaries(self, x: Floats) -> Floats:
        """Return x with its auxiliary variables recomputed."""
        scaling = self._lifted.scaling
        return scaling.scale(complete_solution(self._lifted.presolved_problem, scaling.unscale(x)))

    def _polish_and_try(self, x: Floats) -> bool:
        problem, context = self._problem, self._work_counter.context
        x = problem.clip_to_bounds(problem.round_integers(x))
        is_fixed, zeros = problem.integer.copy(), self._lifted.sos.select_zero_members(x)
        x[zeros], is_fixed[zeros] = 0.0, True
        value = problem.compute_objective(x)
        if not -math.inf < value < context.value:
            return False
        if context.incumbent is not None and self._has_diverged(x):
            return False
        if not self._is_nearly_feasible(x, np.where(is_fixed, x, problem.box)):
            return False
        box = np.where(is_fixed | self.fixed_mask, x, problem.box)
        allowed_loss = context.options.compute_allowed_gap(value) / 10
        for solution in (
            [x]
            if is_fixed.all()
            else self._solver.generate_polished_solutions(x, box, allowed_loss)
        ):
            value = problem.compute_objective(solution)
            # The remaining candidates could improve only through larger violations.
            if not value < context.value:
                break
            self._work_counter.work += _SOLUTION_CHECK_WORK
            if context.try_solution(value, self._lifted.scaling.unscale(solution)):
                return True
        return False

    def _has_diverged(self, x: Floats) -> bool:
        """Return whether x is so large that rounding can hide violations, while no bound exists."""
        if self._work_counter.context.bound > -math.inf:
            return False
        box = replace_infinite_bounds(self._problem.box, 10 * _MAX_ABS_VALUE)
        return bool(((x < box[0]) | (x > box[1]))[~self._lifted.presolved_problem.auxiliary].any())

    def _is_nearly_feasible(self, x: Floats, box: Floats) -> bool:
        """Check all-integer rows unscaled, and the other rows in the local solver's scaling."""
        problem, activity = self._problem, self._problem.compute_activity(x)
        excess = np.maximum(problem.row_lower - activity, activity - problem.row_upper)
        if (excess > MAX_POLISH_VIOLATION * (1 + np.abs(activity)))[self._integer_rows].any():
            return False
        return (
            bool(problem.integer.all())
            or self._solver.compute_violation(x, box) < MAX_POLISH_VIOLATION
        )

    @cached_property
    def _integer_rows(self) -> Ints:
        problem, continuous = self._problem, ~self._problem.integer
        row, first, second, _ = problem.products
        mixed = np.bincount(row, continuous[first] | continuous[second], problem.m)
        return np.flatnonzero(problem.absolute_A @ continuous + mixed == 0)

    def _round_and_solve(self, z: Floats, mu: float) -> Floats | None:
        n, box = self._problem.n, self._round_integers(z)
        with self._count_work():
            if box is None or self._work_counter.context.should_stop():
                return None
            if (box[0, :n] == box[1, :n]).all():
                return box[0, :n]
            box = np.where(self.fixed_mask, np.clip(z[:n], *box[:, :n]), box[:, :n])
            x, violation = self._solve_nlp(z[:n], box, mu)
            if self._has_diverged(x):
                bounded_box = np.where(
                    self._lifted.presolved_problem.auxiliary,
                    box,
                    replace_infinite_bounds(box, _MAX_ABS_VALUE),
                )
                x, violation = self._solve_nlp(z[:n], bounded_box, mu)
        return x if violation < math.inf and np.isfinite(x).all() else None

    def _solve_nlp(self, x: Floats, box: Floats, mu: float) -> tuple[Floats, float]:
        if self._work_counter.context.incumbent is None and self._search_count % 3 == 0:
            return self._solver.solve_feasibility_first(x, box)
        return self._solver.solve_local(x, box, mu)

    def _round_integers(self, z: Floats) -> Floats | None:
        """Return the box with all integers and SOS fixed, least fractional first, or None."""
        problem, values = self._problem, z[self._integers]
        zeros = self._lifted.sos.select_zero_members(problem.clip_to_bounds(z[: problem.n]))
        order = np.argsort(np.abs(values - np.round(values)) - (values > 0.5), kind="stable")
        self.is_busy = True  # rounding polls the work counter, which may start another heuristic
        box = fix_and_propagate(self._domain, z, self._integers[order], zeros.astype(np.intc))
        self.is_busy = False
        return box
