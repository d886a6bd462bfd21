"""The presolvers of each stage, in calling order.

"first" and "last" run once, and the methods depend on them. "main" repeats until nothing changes.
"late" runs only then: it costs more, and a new bound can block a substitution.
"""

from operator import attrgetter

from pyomo_gqopt._presolve.base import POOL, RESTART, Presolver

COLUMNS, ROWS, FUNCTIONS, INTEGERS = map(attrgetter, ("n", "m", "function_count", "integer_count"))

PRESOLVERS = {
    "first": [
        Presolver("truncated_coefficients:relax_rows", "integer rows relaxed", INTEGERS, POOL),
        Presolver("row_scaling:scale_small_rows", "rows scaled", ROWS, RESTART),
        Presolver("bounds:normalise_bounds", "bounds rounded", COLUMNS, RESTART),
    ],
    "main": [
        Presolver("singleton_rows:convert_singleton_rows", "singleton rows removed", ROWS, RESTART),
        Presolver("zero_squares:fix_zero_squares", "variables fixed", ROWS),
        Presolver("functions:evaluate_fixed_functions", "functions evaluated", FUNCTIONS, RESTART),
        Presolver("functions:propagate_function_bounds", "bounds from functions", FUNCTIONS),
        Presolver("functions:linearise_two_valued_functions", "functions made linear", FUNCTIONS),
        Presolver("functions:drop_unused_functions", "functions dropped", FUNCTIONS),
        Presolver("fixed_columns:remove_fixed_columns", "variables fixed", COLUMNS, RESTART),
        Presolver("linearised_products:restore_products", "linearised products restored", INTEGERS),
        Presolver("absolute_values:expand_binary_functions", "functions made products", FUNCTIONS),
        Presolver("absolute_values:linearise_abs", "absolute values made rows", FUNCTIONS),
        Presolver("two_valued:detect_two_values", "two-valued variables made binary", ROWS),
        Presolver("two_valued:shift_two_values", "two-valued variables made binary", INTEGERS),
        Presolver("binary_squares:linearise_binary_squares", "rows made linear", INTEGERS, RESTART),
        Presolver("integer_rows:round_integer_rows", "sides rounded", INTEGERS, RESTART),
        Presolver("redundant_rows:drop_redundant_rows", "redundant sides dropped", ROWS, RESTART),
        Presolver("big_m:tighten_big_ms", "coefficients tightened", INTEGERS, RESTART),
        Presolver("dual_fixing:fix_unlocked_columns", "variables fixed", COLUMNS),
        Presolver("doubletons:substitute_doubletons", "variables substituted", ROWS),
        Presolver("epigraph:substitute_free_variables", "objective variables substituted", ROWS),
        Presolver("epigraph:substitute_sole_variable", "objective variables substituted", ROWS),
        Presolver("epigraph:remove_slacks", "slack variables removed", ROWS),
        Presolver("residuals:substitute_residuals", "variables substituted", INTEGERS),
    ],
    "late": [
        Presolver("parallel_rows:merge_parallel_rows", "parallel rows merged", ROWS, RESTART),
        Presolver("dependent_rows:drop_dependent_rows", "dependent rows dropped", ROWS),
        Presolver("integer_rows:refute_mixed_rows", "rows refuted", INTEGERS),
        Presolver("lattice:round_to_lattice", "bounds or sides rounded", INTEGERS),
        Presolver("dual_fixing:fix_dominated_columns", "dominated columns fixed", ROWS),
        Presolver("implied_bounds:tighten_loose_bounds", "loose bounds tightened", ROWS),
    ],
    "last": [
        Presolver("error_relaxation:relax_inexact_sides", "inexact sides widened", ROWS, POOL),
        Presolver("error_relaxation:relax_inexact_bounds", "bounds widened", COLUMNS, RESTART),
        Presolver("row_scaling:scale_small_rows", "rows scaled", ROWS, RESTART),
        Presolver("row_scaling:scale_huge_rows", "rows scaled", ROWS, RESTART),
    ],
}
