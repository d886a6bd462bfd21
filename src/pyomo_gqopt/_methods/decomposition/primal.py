"""Builds solutions of the problem from a solution of the master, block by block."""

import math

import numpy as np

from pyomo_gqopt._methods.decomposition.dual_function import DualFunction
from pyomo_gqopt._methods.decomposition.master import MasterSolution
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution, find_violation
from pyomo_gqopt._numerics.nlp.local import MU_WARM_START, LocalSolver, fix_discrete_variables
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._search.steps import Steps

_BLOCK_SOLVE_FRACTION, _LOCAL_SOLVE_FRACTION = 0.15, 0.15  # of all work on blocks
_MAX_POLISHED_VIOLATION, _MAX_STORED_VIOLATION = 1e-2, 1e-5
_SNAP_FRACTION = 1e-6  # a mean this close to a bound, relative to the range, is set to the bound


class SolutionBuilder:
    def __init__(self, dual: DualFunction, context: SolveContext) -> None:
        self._dual, self._context, self._problem = dual, context, dual.split.problem
        self._local_solver = LocalSolver(self._problem, context.should_stop)
        self._stored_value, self._work = math.inf, 0.0

    def store_incumbent(self) -> None:
        """Give a new incumbent to the blocks. It satisfies the coupling equations."""
        context = self._context
        if context.value < self._stored_value:
            self._stored_value = context.value
            # The context stores a solution as it was before its repair.
            x = complete_solution(self._problem, np.asarray(context.incumbent))
            if not find_violation(self._problem, x, _MAX_STORED_VIOLATION):
                self._dual.add_solution(x)

    def is_within_budget(self) -> bool:
        is_cheap = self._work <= _BLOCK_SOLVE_FRACTION * self._dual.work
        return is_cheap or self._context.value == math.inf

    def build_solution(self, master: MasterSolution, bounds: Floats, gap: float) -> Steps[None]:
        """Fix the coupled variables at their means, solve the blocks, and improve that locally.

        A block that is then infeasible contributes its solution of the largest weight.
        """
        problem, split, work = self._problem, self._dual.split, self._dual.work
        lower, upper = bounds[:, : problem.n]
        x, columns = master.max_weight_solution[: problem.n].copy(), split.coupled_columns
        mean, margin = master.mean[columns], _SNAP_FRACTION * (upper - lower)[columns]
        mean = np.where(problem.integer[columns], np.round(mean), mean)
        mean = np.where(mean < lower[columns] + margin, lower[columns], mean)
        mean = np.where(mean > upper[columns] - margin, upper[columns], mean)
        box = np.where(split.entry_counts[columns] > 0, mean, bounds[:, columns])
        fixed, dual_costs = split.expand_box(box), np.zeros(bounds.shape[1])
        should_polish = not self._context.heuristics
        yield from self._dual.solve_blocks(self._dual.blocks, dual_costs, fixed, gap, should_polish)
        self._work += self._dual.work - work
        v = master.max_weight_solution.copy()
        v[split.master_columns] = fixed[0, split.master_columns]
        for block in self._dual.blocks:
            values = block.compute_lagrangian_values(dual_costs, fixed)
            if values.min(initial=math.inf) < math.inf:
                v[block.columns] = block.solutions[values.argmin()]
        with np.errstate(all="ignore"):
            for candidate in (v[: problem.n], x):
                if not self._try_solution(candidate):
                    self._polish_solution(candidate)
            self._improve_locally(v[: problem.n])

    def _try_solution(self, x: Floats) -> bool:
        x = self._problem.round_integers(x)
        return self._context.try_solution(self._problem.compute_objective(x), x)

    def _improve_locally(self, x: Floats) -> None:
        context, solver = self._context, self._local_solver
        if not context.heuristics or context.should_stop() or self._problem.integer.all():
            return
        if (work := solver.work) > _LOCAL_SOLVE_FRACTION * self._dual.work:
            return
        x, _ = solver.solve_local(x, fix_discrete_variables(self._problem, x), MU_WARM_START)
        self._polish_solution(x)
        count_work(solver.work - work)

    def _polish_solution(self, x: Floats) -> None:
        """Try to remove small violations from an improving solution."""
        context, solver, value = (
            self._context,
            self._local_solver,
            self._problem.compute_objective(x),
        )
        box = fix_discrete_variables(self._problem, x)
        x = np.clip(x, *box)
        if value < context.value and solver.compute_violation(x, box) < _MAX_POLISHED_VIOLATION:
            allowed_loss = context.options.compute_allowed_gap(value) / 10
            any(map(self._try_solution, solver.generate_polished_solutions(x, box, allowed_loss)))
