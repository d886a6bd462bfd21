"""Detects independent blocks, if separate solves are likely to be faster."""

import numpy as np

from pyomo_gqopt._methods.blocks.splitting import ISOLATED, MAX_BLOCKS, compute_block_labels
from pyomo_gqopt._methods.perspective.planning import has_perspective_structure
from pyomo_gqopt._methods.selected_method import NotApplicableError, SelectedMethod
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._search.context import SolveContext

# The setup of a solve takes some milliseconds, longer than a search over this many binaries.
_NEGLIGIBLE_BINARY_COUNT = 15
_DOMINANT_FRACTION = 0.95  # of the variables, above which the perspective method needs no split


def detect_structure(problem: Problem, context: SolveContext) -> SelectedMethod:
    if context.keeps_pool:
        raise NotApplicableError("a solution pool cannot be combined from separate blocks")
    if 2 * problem.Q.nnz > problem.n * (problem.n + 2):
        raise NotApplicableError("the objective couples more than half of the variable pairs")
    columns, rows = compute_block_labels(problem)
    labels, sizes = np.unique(columns, return_counts=True)
    separable = (labels == ISOLATED).all()
    if not separable and not 1 < len(labels) <= MAX_BLOCKS:
        raise NotApplicableError(
            f"the number of independent blocks is {len(labels)}; it must be 2 to {MAX_BLOCKS}"
        )
    if (
        not separable
        and problem.binary.all()
        and problem.n - sizes.max() <= _NEGLIGIBLE_BINARY_COUNT
    ):
        raise NotApplicableError(f"one block has {sizes.max()} of the {problem.n} binaries")
    if (
        not separable
        and sizes.max() > _DOMINANT_FRACTION * problem.n
        and has_perspective_structure(problem)
    ):
        raise NotApplicableError(f"one block has {sizes.max()} of the {problem.n} variables")
    from pyomo_gqopt._methods.blocks.solving import solve_blocks

    count = np.count_nonzero(labels != ISOLATED) + np.count_nonzero(columns == ISOLATED)
    reason = f"the model decomposes into {count} independent blocks"
    return SelectedMethod(
        "blocks", reason, lambda context: solve_blocks(problem, columns, rows, context)
    )
