"""Propagates bounds through functions, and removes constant, linear and unused functions."""

import math
from dataclasses import replace

import numpy as np

from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.inexact import Inexact
from pyomo_gqopt._model.tolerances import CANCELLATION, ROUNDING
from pyomo_gqopt._presolve.base import Infeasible, Reduction
from pyomo_gqopt._presolve.editing import fix_columns, replace_bounds, substitute_columns
from pyomo_gqopt._presolve.model import PresolveModel, create_mask
from pyomo_gqopt._presolve.postsolve import RemovedFunctions
from pyomo_gqopt._presolve.presolvers.bounds import normalise_bounds

_MIN_TIGHTENING = 0.05  # as a fraction of the domain width
_RELATIVE_TOLERANCE = 1e-12
_MAX_BOUND = 1e15
_MAX_RATIO = 1e4  # of two values; above it, the smaller one loses precision in their difference


def evaluate_fixed_functions(model: PresolveModel) -> Reduction | None:
    """Fix the result of each function of a fixed argument. A conflict makes its bounds cross."""
    functions, lower, upper = model.functions, *model.bound_values
    if not np.count_nonzero(fixed := (lower == upper)[functions.argument]):
        return None
    values = functions.evaluate_at(lower)
    fixed &= np.isfinite(values)
    if not fixed.any():
        return None
    results, values = functions.result[fixed], values[fixed]
    propagated_error = model.lower.error[functions.argument] * abs(functions.evaluate_at(lower, 1))
    error = CANCELLATION * abs(values) + np.nan_to_num(propagated_error[fixed], posinf=0.0)
    result_values = Inexact.from_rounded(values, error * ~model.integer[results])
    evaluated = replace(
        model,
        functions=functions.select_functions(~fixed),
        lower=model.lower.replace_at(
            results, result_values.where(values >= lower[results], model.lower[results])
        ),
        upper=model.upper.replace_at(
            results, result_values.where(values <= upper[results], model.upper[results])
        ),
    )
    return _normalise_reduction(Reduction(evaluated, len(results)))


def propagate_function_bounds(model: PresolveModel) -> Reduction | None:
    """Propagate domains to arguments, images to results, and result bounds back to arguments."""
    lower, upper = model.lower.value.tolist(), model.upper.value.tolist()
    lower_errors, upper_errors = (
        _compute_derived_errors(bound, model).tolist() for bound in (model.lower, model.upper)
    )

    def get_outer_range(column: int) -> tuple[float, float]:
        return lower[column] - lower_errors[column], upper[column] + upper_errors[column]

    for w, x, function in model.functions.iterate_functions():
        low, high = function.image(get_outer_range(x))
        if low > high and lower[x] <= upper[x]:
            raise Infeasible(f"{model.get_variable_name(w)} has no value within the bounds")
        width = min(upper[w] - lower[w], _MAX_BOUND)
        if abs(low) < _MAX_BOUND and low > lower[w] + _MIN_TIGHTENING * width:
            lower[w] = min(low, upper[w])
        if abs(high) < _MAX_BOUND and high < upper[w] - _MIN_TIGHTENING * width:
            upper[w] = max(high, lower[w])
        argument_range = function.domain()
        if not (model.integer[w] or _is_within(low, high, *get_outer_range(w))):
            preimage = function.preimage((lower[x], upper[x]), get_outer_range(w))
            argument_range = preimage if preimage[0] <= preimage[1] else argument_range
        low, high = argument_range
        if lower[x] <= upper[x]:
            low, high = min(max(lower[x], low), upper[x]), max(min(upper[x], high), lower[x])
            lower[x], upper[x] = low, high
        if model.integer[x] and lower[x] < upper[x]:
            lower[x] += lower[x] % 1 == 0 and math.isnan(function.value(lower[x]))
            upper[x] -= upper[x] % 1 == 0 and math.isnan(function.value(upper[x]))
    reduction = replace_bounds(
        model, _update_values(model.lower, lower), _update_values(model.upper, upper)
    )
    return reduction and _normalise_reduction(reduction)


def linearise_two_valued_functions(model: PresolveModel) -> Reduction | None:
    """For a binary x, replace f(x) by f(0) + (f(1) − f(0))·x."""
    functions, lower, upper = model.functions, *model.bound_values
    result, argument = functions.result, functions.argument
    if not np.count_nonzero(mask := model.binary[argument]):
        return None
    values = np.array([functions.evaluate_at(np.full(model.n, x)) for x in (0, 1)])
    mask &= ((values >= lower[result]) & (values <= upper[result]) & np.isfinite(values)).all(
        axis=0
    )
    mask &= abs(values[0]) <= _MAX_RATIO * np.maximum(abs(values[1]), 1.0)
    mask &= ~(model.in_sos | create_mask(model.n, argument))[result]
    if not mask.any():
        return None
    at_zero, at_one = map(Inexact.from_rounded, values[:, mask])
    model = replace(model, functions=functions.select_functions(~mask))
    return substitute_columns(model, result[mask], argument[mask], at_one - at_zero, at_zero)


def drop_unused_functions(model: PresolveModel) -> Reduction | None:
    """Drop functions whose result is unused, and defined and within its bounds for all x."""
    functions, lower, upper = model.functions, *model.bound_values
    used = create_mask(model.n + 1, *model.terms[1:3], *model.objective[1:3], functions.argument)
    if not np.count_nonzero(unused := ~(used[:-1] | model.in_sos)[functions.result]):
        return None
    for k, (w, x, function) in enumerate(functions.iterate_functions()):
        if unused[k]:
            low, high = function.image((lower[x], upper[x]))
            is_defined = math.isfinite(
                function.value(lower[x]) + function.value(upper[x]) + high - low
            )
            unused[k] = is_defined and _is_within(low, high, lower[w], upper[w])
    if not unused.any():
        return None
    record = RemovedFunctions(functions.select_functions(unused), lower, upper)
    model = replace(model, functions=functions.select_functions(~unused))
    return fix_columns(model, functions.result[unused], 0.0, record)


def _compute_derived_errors(bound: Inexact, model: PresolveModel) -> Floats:
    """Return the errors of the bounds derived from rows, which a function may amplify.

    A zero is treated as exact, since signs matter.
    """
    is_derived = (bound.error > ROUNDING * abs(bound.value)) & (bound.value != 0) & ~model.integer
    return np.where(is_derived, bound.error, 0.0)


def _normalise_reduction(reduction: Reduction) -> Reduction:
    """Normalise the bounds: other steps require lower ≤ upper, and integral ones for integers."""
    return reduction._replace(model=(normalise_bounds(reduction.model) or reduction).model)


def _is_within(low: float, high: float, lower: float, upper: float) -> bool:
    """Test containment, allowing for the outward rounding of a preimage and its image."""
    return low >= lower - _RELATIVE_TOLERANCE * abs(
        lower
    ) and high <= upper + _RELATIVE_TOLERANCE * abs(upper)


def _update_values(old: Inexact, values: list[float]) -> Inexact:
    return old.where(old.value == values, Inexact.from_rounded(values))
