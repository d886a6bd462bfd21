"""Adds the phasor bound to the portfolio of a model that may be an AC network."""

import numpy as np

from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult
from pyomo_gqopt._presolve.chain import Presolved
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import PortfolioMember
from pyomo_gqopt._search.steps import Steps

_MIN_LINES, _MAX_TERMS = 2, 150_000
_MAX_PRODUCTS_PER_FACTOR = 8  # distinct ones; a network of mean degree d has d
_WORK_PER_TERM = 20
_ROOT_WORK_BUDGET = 3.0  # per unit of the primary method's work


def create_phasor_members(
    problem: Problem, presolved: Presolved, context: SolveContext
) -> list[PortfolioMember]:
    """The bound is for `problem`, since presolve loses the definitions of auxiliary variables."""
    term_count = problem.term_count
    if context.options.method != "auto" or problem.sos or term_count > _MAX_TERMS:
        return []
    if not (_may_be_polar(problem) or _may_be_rectangular(problem)):
        return []

    def end_root() -> None:
        member.fixed_fraction = 0.0  # from here on, the gaps decide

    def start(context: SolveContext) -> Steps[SolveResult]:
        from pyomo_gqopt._methods.phasors.search import raise_phasor_bound

        return raise_phasor_bound(problem, presolved, end_root, context)

    member = PortfolioMember(
        "phasor bound",
        start,
        setup_work=30_000 + _WORK_PER_TERM * term_count,
        is_delayed=True,
        fixed_fraction=_ROOT_WORK_BUDGET,
    )
    return [member]


def _may_be_polar(p: Problem) -> bool:
    ops = p.functions.calls["op"]
    return int(np.count_nonzero((ops == Op.SIN) | (ops == Op.COS))) >= 2 * _MIN_LINES


def _may_be_rectangular(p: Problem) -> bool:
    """Each line has four products in rows, among a sparse set of variables that are squared."""
    if p.product_count < 4 * _MIN_LINES:
        return False
    _, first, second, _ = p.products
    is_squared = np.zeros(p.n, bool)
    is_squared[first[first == second]] = True
    is_squared &= ~p.integer
    is_cross = is_squared[first] & is_squared[second] & (first != second)
    count = len(np.unique((first * p.n + second)[is_cross]))
    factor_count = len(np.union1d(first[is_cross], second[is_cross]))
    return 2 * _MIN_LINES <= count <= _MAX_PRODUCTS_PER_FACTOR * factor_count
