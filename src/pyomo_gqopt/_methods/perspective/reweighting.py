"""Moves the objective's diagonal part to the variables on which it raises the root's bound.

The bound is concave in the diagonal d, with the gradient xᵢ²/zᵢ − xᵢ². Each round solves the SDP
for d again, weighted by the sum of the gradients so far.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pyomo_gqopt._methods.perspective.form import PerspectiveForm
from pyomo_gqopt._methods.perspective.relaxation import Relaxation, create_cold_start
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.portfolio import count_work
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._subsolvers.convex.interruptible import run_interruptibly

FormBuilder = Callable[[Floats], PerspectiveForm]

_ROUNDS = 3
# Deep nodes prefer an even diagonal, so a weighted one must close this fraction of the root's gap.
_MIN_CLOSED_FRACTION = 0.1


def reweight_diagonal(
    problem: Problem, form: PerspectiveForm, build_form: FormBuilder, context: SolveContext
) -> Steps[PerspectiveForm]:
    """Return the best form. The roots' bounds and rounded solutions go to `context`."""
    forms, bounds, weights = [form], [], np.zeros(problem.n + 1)
    while True:
        relaxation = Relaxation(problem, form)
        bound = yield from relaxation.compute_bound(
            form.states, create_cold_start(form), -math.inf, context
        )
        bounds.append(bound)
        count, z = len(form.squares), np.repeat(relaxation.indicators, np.diff(form.group_starts))
        gradient = relaxation.dual.values[:count] ** 2 * z * (1 - z)
        if context.heuristics and bound < context.cutoff:
            yield from relaxation.find_solutions(relaxation.get_warm_start(), context)
        context.raise_bound(bound)
        if len(forms) > _ROUNDS or context.is_finished() or not 0 < gradient.sum() < math.inf:
            break
        weights[form.variables[:count]] += gradient / gradient.sum()
        count_work(3000 + 0.003 * form.sdp_size**3)
        yield
        build = partial(build_form, weights[:-1])
        try:
            new_form = run_interruptibly(build, context.should_stop, form.A.nnz // 5)
        except NotApplicableError:  # this split's rounding error is too large
            break
        if new_form is None:
            break
        forms.append(form := new_form)
    gap = min(context.value - bounds[0], abs(bounds[0]))
    is_effective = max(bounds) - bounds[0] > _MIN_CLOSED_FRACTION * gap
    return forms[int(np.argmax(bounds)) if is_effective else 0]
