"""The queueing delays of a problem, as arrays for their perspective cuts."""

from typing import NamedTuple

import numpy as np

from pyomo_gqopt._analysis.delays import find_delays, group_exclusive_delays
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._relaxation.reformulation.terms import LinearForms


class Delays(NamedTuple):
    """The delays in a group share their variable, and at most one of their indicators is 1."""

    group_starts: Ints
    variables: Ints  # of each group
    indicators: Ints
    parameters: Floats  # for each delay: capacity, shift, numerator and the variable's lower bound
    load_columns: Ints  # a variable or a linear form
    load_weights: Floats


def build_delays(problem: Problem, forms: LinearForms) -> tuple[Delays, list[int]]:
    """Return the delays, and the rows that need no other cuts."""
    delays = find_delays(problem)
    groups = group_exclusive_delays(problem, delays) if delays else []
    delays = [delay for group in groups for delay in group]
    parameters = [(d.capacity, d.shift, d.numerator, problem.lower[d.variable]) for d in delays]
    loads = [forms.add_form(np.array([*d.load]), np.array([*d.load.values()])) for d in delays]
    arrays = Delays(
        np.cumsum([0, *map(len, groups)], dtype=np.intc),
        np.array([group[0].variable for group in groups], np.intc),
        np.array([delay.indicator for delay in delays], np.intc),
        np.array(parameters, float).reshape(-1, 4),
        np.array([column for column, _ in loads], np.intc),
        np.array([weight for _, weight in loads], float),
    )
    # With functions, a product without locks would not be branched on either.
    return arrays, [] if problem.function_count else [d.row for d in delays if d.is_exact]
