"""The tolerances that several modules share. Any other is defined beside its code."""

import sys

# Maximum row or bound violation of a solution: the default of Gurobi, CPLEX and SCIP.
FEASIBILITY = 1e-6

# A row whose terms are smaller than this is taken to be in small units, and its tolerance shrinks
# with it: 1e-6·x ≤ 5e-6 must not admit x = 6.
SMALL_ROW = 0.1

# A solution from a linear system may violate its rows by this fraction of their terms.
LINEAR_SOLVE_ERROR = 1e-11

# Coefficients that are rounded zeros, such as 1e-17, widen their row by at most this fraction.
MAX_RESIDUE = 1e-13

# Near a pole, first-order rounding errors grow without limit. No more than this fraction of a row's
# terms is attributed to them.
MAX_RELATIVE_ROUNDING = 1e-9

# A bound from an LP is resolved to this fraction of the objective's terms.
BOUND_RESOLUTION = 1e-9

# In a condition, floor or ceil, the search treats x < k as x ≤ k − STRICTNESS, or uses that
# fraction of x if x is below 1. Within FEASIBILITY, x < k is indistinguishable from x ≤ k.
STRICTNESS = FEASIBILITY

# The spacing of doubles at 1. One operation errs by at most half of this, relatively.
EPSILON = sys.float_info.epsilon

# Relative error bound for each term of a bound. A term is one or two products and part of a sum,
# whose errors mostly cancel, so a few roundings cover it.
ROUNDING = 4 * EPSILON

# Coefficients that are mathematically equal differ by up to this, relatively, once the user's
# script and Pyomo have multiplied them out. Less than this of a sum's terms is a rounded zero.
CANCELLATION = 1e-14

# An integer variable keeps a value that violates a computed bound by no more than this.
INTEGER_BOUND = 1e-9

# Propagation ignores an error below this fraction of a range. Around an isolated feasible point, it
# amplifies a larger error until the box is empty.
NEGLIGIBLE_ERROR = 1e-12

# A convex program's reduced cost below this fraction of its terms is a rounded zero: its solution
# and multipliers come from linear systems, which lose one more digit than a plain sum.
STATIONARITY = 10 * CANCELLATION

# A bound this many typical ranges away amplifies such a zero too much, and counts as infinite.
LARGE_BOUND_RATIO = 1e3

# If the multipliers' rounding error exceeds this fraction of the objective's gradient, it could
# hide a nonzero reduced cost, so no reduced cost is treated as zero.
MAX_MULTIPLIER_ERROR = 1e-8

# A Farkas ray of a convex program must prove a violation of this fraction of its terms, which is
# far above the sum of the reduced costs that are treated as zero.
FARKAS_MARGIN = 1e-9

# A ±1 solution is excluded only if it violates a normalized row by more than this. It covers the
# rounding of sides that were shifted or combined earlier.
UNIT_ROW = 1e-9

# Gurobi's bound on a convex MIQP is trusted to this fraction of the objective's terms. It comes
# from QP relaxations solved in double precision, whose factorisations lose a few digits.
GUROBI_MIQP = 1e-12
