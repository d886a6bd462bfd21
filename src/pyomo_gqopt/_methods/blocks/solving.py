"""Selects a method for each block, solves it, and combines the solutions and bounds."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_gqopt._methods.blocks.bounds import compute_term_bounds
from pyomo_gqopt._methods.blocks.splitting import (
    ISOLATED,
    extract_block,
    minimise_isolated_variables,
)
from pyomo_gqopt._methods.pipeline import install_solution_checker, solve_problem
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._plugins.heuristics.repair import repair_start
from pyomo_gqopt._plugins.heuristics.starts import compute_central_start, sample_start
from pyomo_gqopt._search.context import SolveContext

# The limits increase, so that a hard feasible block does not delay detecting an infeasible one.
_FIRST_SOLUTION_NODE_LIMITS = 1, 1000, math.inf
_PROOF_PASS_COUNT = 4
_MAX_BLOCKS_WITHOUT_FULL_ROOT, _SECONDS_PER_ROOT = 20, 0.1
_FULL_PROBLEM_TIME_FRACTION = 1 / 3


@dataclass
class _Block:
    label: int
    number: int
    columns: Ints
    bound: float
    value: float = math.inf
    status: Status | None = None
    message: str = ""


def solve_blocks(problem: Problem, columns: Ints, rows: Ints, context: SolveContext) -> SolveResult:
    """Compute interval bounds, then a solution of every block, then the roots, then the proofs.

    Block values of opposite signs can cancel, so later passes divide the gap allowed for the total
    value among the blocks.
    """
    solver = _BlockSolver(problem, columns, rows, context)
    solver.solve_full_problem_locally()
    root_count = min(
        context.get_remaining_seconds() / _SECONDS_PER_ROOT,
        context.get_remaining_nodes(),
    )
    if len(solver.blocks) > max(_MAX_BLOCKS_WITHOUT_FULL_ROOT, root_count):
        solver.solve_full_root()
    for node_limit in _FIRST_SOLUTION_NODE_LIMITS:
        solver.find_first_solutions(node_limit)
    solver.improve_blocks(node_limit=1)
    for _ in range(_PROOF_PASS_COUNT):
        solver.improve_blocks(node_limit=math.inf)
    if solver.is_unbounded():
        message = next(b.message for b in solver.blocks if b.status is Status.UNBOUNDED)
        return replace(
            context.build_result(), status=Status.UNBOUNDED, bound=-math.inf, message=message
        )
    return context.build_result(next((b.message for b in solver.blocks if b.message), ""))


class _BlockSolver:
    def __init__(self, problem: Problem, columns: Ints, rows: Ints, context: SolveContext) -> None:
        self.problem, self.context = problem, context
        self._column_labels, self._row_labels = columns, rows
        labels, sizes = np.unique(columns[columns != ISOLATED], return_counts=True)
        term_bounds, self.blocks = compute_term_bounds(problem), list[_Block]()
        for number, label in enumerate(labels[np.argsort(sizes)].tolist(), 1):
            indices = np.flatnonzero(columns == label)
            self.blocks.append(_Block(label, number, indices, float(term_bounds[indices].sum())))
        self.solution = (
            np.full(problem.n, np.nan) if problem.start is None else problem.start.copy()
        )
        self.solution[columns == ISOLATED], isolated_value = minimise_isolated_variables(
            problem, columns == ISOLATED
        )
        self.constant = problem.constant + isolated_value
        self._report_total()

    def solve_full_problem_locally(self) -> None:
        """Run one local solve on all blocks, which is much cheaper than one per block."""
        if self._is_finished() or (self.problem.lower > self.problem.upper).any():
            return
        problem, random = self.problem, self.context.create_random_generator()
        subcontext = self.context.create_subcontext(
            time_limit=_FULL_PROBLEM_TIME_FRACTION * self.context.get_remaining_seconds()
        )
        install_solution_checker(problem, lambda x: x, subcontext)
        repair_start(problem, self.solution.copy(), subcontext)
        # A row's gradient may vanish at the centre, so retry from a random start.
        if subcontext.incumbent is None and subcontext.heuristics:
            bounds = problem.lower, problem.upper
            repair_start(
                problem, sample_start(compute_central_start(*bounds), *bounds, random), subcontext
            )
        if subcontext.incumbent is not None:
            self._store_full_solution(subcontext.restore(subcontext.incumbent))

    def solve_full_root(self) -> None:
        """Solve the full problem's root, in case a limit is reached before all block roots."""
        if self._is_finished():
            return
        time_limit = _FULL_PROBLEM_TIME_FRACTION * self.context.get_remaining_seconds()
        subcontext = self.context.create_subcontext(
            method="spatial", node_limit=1, time_limit=time_limit
        )
        result = solve_problem(self.problem, subcontext)
        if result.solution is not None:
            self._store_full_solution(result.solution)
        self.context.raise_bound(result.bound)

    def find_first_solutions(self, node_limit: float) -> None:
        """Search each block without a solution until it has one. Roots do not count as nodes."""
        blocks = [b for b in self.blocks if b.value == math.inf and not _is_abandoned(b)]
        for index, block in enumerate(blocks):
            if self._is_finished():
                return
            subcontext = self._create_subcontext(len(blocks) - index, node_limit, is_proof=False)
            _interrupt_at_first_solution(subcontext)
            result = self._solve_block(block, subcontext)
            self.context.count_nodes(result.nodes if node_limit > 1 else 0)

    def improve_blocks(self, node_limit: float) -> None:
        """Search each block whose gap is open."""
        is_proof, max_gap = node_limit > 1, self._compute_gaps(is_proof=True)["abs_gap"]
        if any(block.status is Status.UNBOUNDED for block in self.blocks):
            blocks = [block for block in self.blocks if block.value == math.inf]
        else:
            blocks = [block for block in self.blocks if not block.value - block.bound <= max_gap]
        blocks = [block for block in blocks if not _is_abandoned(block)]
        for index, block in enumerate(blocks):
            if self._is_finished():
                return
            subcontext = self._create_subcontext(len(blocks) - index, node_limit, is_proof)
            if is_proof:
                self.context.log.info(
                    f"Block {block.number} of {len(self.blocks)}, solved separately:"
                )
                subcontext.log = self.context.log
            # The min resolvable gap is relative to the value, so a proof shifts the value to zero.
            offset = block.value if is_proof and block.value < math.inf else 0.0
            self.context.count_nodes(self._solve_block(block, subcontext, offset).nodes)

    def is_unbounded(self) -> bool:
        unbounded = [block.status is Status.UNBOUNDED for block in self.blocks]
        feasible = (u or b.value < math.inf for u, b in zip(unbounded, self.blocks, strict=True))
        return any(unbounded) and all(feasible)

    def _is_finished(self) -> bool:
        return self.context.is_finished() or self.is_unbounded()

    def _compute_gaps(self, is_proof: bool) -> dict[str, float]:
        """Return the gap options of one block. The total value is used only if `is_proof`."""
        options, fraction = self.context.options, 0.9 / max(len(self.blocks), 1)
        if self.context.incumbent is None or not is_proof:
            return {"abs_gap": fraction * options.abs_gap}
        return {
            "abs_gap": fraction * options.compute_allowed_gap(self.context.value),
            "rel_gap": 0.0,
        }

    def _create_subcontext(
        self, pending_count: int, node_limit: float, is_proof: bool
    ) -> SolveContext:
        context = self.context
        return context.create_subcontext(
            time_limit=context.get_remaining_seconds() / math.sqrt(pending_count),
            node_limit=min(node_limit, context.get_remaining_nodes()),
            **self._compute_gaps(is_proof),
        )

    def _solve_block(
        self, block: _Block, subcontext: SolveContext, offset: float = 0.0
    ) -> SolveResult:
        """Solve the block with `offset` subtracted from its objective, and store the result."""
        masks = self._column_labels == block.label, self._row_labels == block.label
        values = self.solution[block.columns]
        start = None if np.isnan(values).all() else values
        problem = replace(extract_block(self.problem, *masks), constant=-offset, start=start)
        result = solve_problem(problem, subcontext)
        block.status, block.message = result.status, result.message
        is_infeasible = result.status is Status.INFEASIBLE
        block.bound = math.inf if is_infeasible else max(block.bound, result.bound + offset)
        if result.solution is not None and result.value + offset < block.value:
            block.value, self.solution[block.columns] = result.value + offset, result.solution
        self._report_total()
        return result

    def _store_full_solution(self, x: Floats) -> None:
        """Store the values of `x` for each block in which they improve the best solution."""
        terms = x * (self.problem.Q @ x + self.problem.c)
        for block in self.blocks:
            if (value := float(terms[block.columns].sum())) < block.value:
                block.value, self.solution[block.columns] = value, x[block.columns]
        self._report_total()

    def _report_total(self) -> None:
        value = self.constant + sum(block.value for block in self.blocks)
        self.context.try_solution(value, self.solution.copy())
        bounds = [block.bound for block in self.blocks]
        self.context.raise_bound(math.inf if math.inf in bounds else self.constant + sum(bounds))


def _is_abandoned(block: _Block) -> bool:
    """Return True if solving `block` again would give the same status."""
    return block.status in (Status.UNBOUNDED, Status.NOT_PROVED)


def _interrupt_at_first_solution(context: SolveContext) -> None:
    context.on_solution = lambda value, x: context.interrupt()
