"""Primal heuristics: tabu search in the spin form, jump search and local solves in the mixed."""

import math

import numpy as np

from pyomo_gqopt._analysis.spins import SpinModel
from pyomo_gqopt._methods.sdp.core.relaxation import Relaxation
from pyomo_gqopt._methods.sdp.core.subproblem import NodeDomain
from pyomo_gqopt._methods.sdp.mixed.model import MixedModel
from pyomo_gqopt._methods.sdp.penalties import cap_penalties
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._numerics.nlp.local import MAX_POLISH_VIOLATION, MU_WARM_START, LocalSolver
from pyomo_gqopt._plugins.heuristics.incidences import build_incidences
from pyomo_gqopt._plugins.heuristics.jumps import JumpSearch
from pyomo_gqopt._plugins.heuristics.tabu import TabuSearch
from pyomo_gqopt._search import portfolio
from pyomo_gqopt._search.context import SolveContext

_ROUNDING_COUNT = 16
_INITIAL_TABU_RESTARTS, _INITIAL_JUMP_EFFORT = 8, 3
_JUMP_WORK, _JUMP_WORK_PER_PAIR = 200, 0.15  # microseconds for one start
_INITIAL_SOLVE_BUDGET, _SOLVES_PER_CALL = 8.0, 0.4


def build_model_with_incumbent(problem: Problem, context: SolveContext) -> SpinModel:
    """Cap the penalties and run tabu search, then repeat if the incumbent allows lower caps."""
    if context.keeps_pool:  # the pool may include solutions that incur a penalty
        return _build_model_and_run_tabu(problem, context)
    model = _build_model_and_run_tabu(cap_penalties(problem, context.incumbent), context)
    capped = cap_penalties(model.problem, context.incumbent)
    return model if capped is model.problem else _build_model_and_run_tabu(capped, context)


def _build_model_and_run_tabu(problem: Problem, context: SolveContext) -> SpinModel:
    # Without rows, a variable in which the objective is concave has an optimal value at a bound.
    model = SpinModel.from_problem(problem, ~problem.integer & (problem.Q.diagonal() > 0))
    random = context.create_random_generator()
    TabuSearch(model, random).run_multistart(_INITIAL_TABU_RESTARTS, context)
    context.raise_bound(model.objective.offset - model.max_deviation)
    return model


class PrimalHeuristics:
    def __init__(self, model: SpinModel, seed: int) -> None:
        self._model, self._problem = model, model.problem
        self._has_continuous = not model.problem.integer.all()
        incidences = build_incidences(model.problem) if isinstance(model, MixedModel) else None
        self._jumps = None if incidences is None else JumpSearch(model.problem, incidences, seed)
        self._local: tuple[SolveContext, LocalSolver] | None = None
        self._solve_budget = _INITIAL_SOLVE_BUDGET

    def search_from_origin(self, context: SolveContext) -> None:
        self._run_jump_search(np.zeros(self._problem.n), _INITIAL_JUMP_EFFORT, context)

    def search_from_relaxation(
        self,
        domain: NodeDomain,
        relaxation: Relaxation,
        random: np.random.Generator,
        context: SolveContext,
        tabu_restarts: int = 0,
    ) -> None:
        """Search from a random rounding of the relaxation, and from its mean."""
        model, sample = self._model, domain.map_to_original(_find_best_rounding(relaxation, random))
        if isinstance(model, MixedModel):
            mean = complete_solution(self._problem, domain.map_to_original(relaxation.means))
            context.evaluate_and_try(self._problem, mean)
            self._solve_budget += _SOLVES_PER_CALL
            self._run_jump_search(sample, 1, context)
            if self._has_continuous and self._solve_budget > 0:
                self._solve_locally(mean, context)
            return
        tabu = TabuSearch(model, random)
        tabu.improve_solution(model.to_spins(sample), 2 * model.size, context)
        if relaxation.subproblem.continuous.any():
            mean = domain.map_to_original(relaxation.subproblem.round_spins(relaxation.means))
            context.evaluate_and_try(self._problem, mean)
            tabu.polish_solution(model.to_spins(mean), context)
        tabu.run_multistart(tabu_restarts, context)

    def _run_jump_search(self, start: Floats, effort: int, context: SolveContext) -> None:
        if not (context.heuristics and self._jumps):
            return
        p = self._problem
        work = effort * (_JUMP_WORK + _JUMP_WORK_PER_PAIR * p.n**2)
        portfolio.count_work(work)
        self._jumps.restart_from(complete_solution(p, start))
        # Single-variable moves optimise continuous variables poorly, so a worse solution may still
        # improve the incumbent after a local solve.
        x = self._jumps.find_solution(
            math.inf if self._has_continuous else context.value - p.constant, work
        )
        if x is not None:
            is_best = context.evaluate_and_try(self._problem, x := complete_solution(p, x))
            if self._has_continuous and (is_best or self._solve_budget > 1):
                self._solve_locally(x, context)

    def _solve_locally(self, x: Floats, context: SolveContext) -> None:
        p = self._problem
        x = p.round_integers(x)
        box = np.where(p.integer, x, p.box)
        # Each executor task has a separate context.
        if self._local is None or self._local[0] is not context:
            self._local = context, LocalSolver(p, context.should_stop)
        local = self._local[1]
        previous_work = local.work
        x, violation = local.solve_local(x, box, MU_WARM_START)
        value = p.compute_objective(x)
        if violation < MAX_POLISH_VIOLATION and value < context.value - 1e-7 * abs(value):
            accuracy = context.options.compute_allowed_gap(value) / 10
            for candidate in local.generate_polished_solutions(x, box, accuracy):
                if context.evaluate_and_try(self._problem, candidate):
                    break
        portfolio.count_work(local.work - previous_work)
        self._solve_budget -= 1


def _find_best_rounding(relaxation: Relaxation, random: np.random.Generator) -> Floats:
    """Return the best of `_ROUNDING_COUNT` samples with the relaxation's means and covariances."""
    V, subproblem = np.nan_to_num(relaxation.factor), relaxation.subproblem
    normals = random.standard_normal((V.shape[1], _ROUNDING_COUNT), np.float32)
    normals += np.outer(V[0], 1 - V[0] @ normals)
    samples = subproblem.round_spins(np.clip(V @ normals, -1, 1).T.astype(float)).T
    values = np.einsum("ij,ij->j", subproblem.C @ samples, samples)
    return samples[:, np.argmin(values + relaxation.compute_row_penalties(samples))]
