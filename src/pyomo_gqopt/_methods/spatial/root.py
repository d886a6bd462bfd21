"""Root node processing: primal heuristics, separation rounds and bound tightening."""

import math
from contextlib import nullcontext

import numpy as np

from pyomo_gqopt._methods.spatial.early_bound import LP_SLICE_WORK, EarlyBound, suspend_heuristics
from pyomo_gqopt._methods.spatial.lp_history import LpHistory
from pyomo_gqopt._methods.spatial.root_cuts import RootCuts
from pyomo_gqopt._methods.spatial.symmetry import Orbit, build_ordering_rows, find_representative
from pyomo_gqopt._methods.spatial.worker import SpatialWorker
from pyomo_gqopt._methods.spatial.worker_context import WorkerContext
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._numerics.nlp.local import MU_COLD_START, MU_WARM_START
from pyomo_gqopt._plugins.heuristics.starts import compute_central_start
from pyomo_gqopt._plugins.propagators.probing import Probing
from pyomo_gqopt._relaxation.cut_pool import CutArrays
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.node import Node
from pyomo_gqopt._search.parameters import PARAMETERS
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._search.tree import Tree
from pyomo_gqopt._search.work_counter import Component

_MIN_SHRINKAGE = 0.08
_EXTRA_WORK_PER_ENTRY, _MAX_EXTRA_WORK_ENTRIES = 60, 4000
_WORK_PER_ENTRY = 5
# Fraction of the work above which only the first two root local searches run.
_HEURISTIC_FRACTION = 0.3
# Extra multiples of the budget for separation rounds that make progress.
_PROGRESS_BUDGET_FACTOR = 10
_MIN_LARGE_COLUMN_COUNT = 2000
_SMALL_GAP = 0.01  # within it, a large model gets no local search from the centre of its box
_LARGE_WIDTH = 1e6
_KEEP_TREE_FRACTION = 0.7


class Root:
    """The root node. Every solution better than the incumbent is in `box`, above `context.bound`.

    The private steps return False if the solve is finished or must stop.
    """

    def __init__(self, lifted: LiftedProblem, context: SolveContext, is_first: bool = True) -> None:
        self.worker_context = WorkerContext(lifted, lifted.create_initial_box(), context)
        self._lifted = lifted
        self._context = context
        self._work_counter = self.worker_context.work_counter
        entries = len(lifted.sums.values)
        self._budget = PARAMETERS.root_min_work + _WORK_PER_ENTRY * entries
        self._budget += _EXTRA_WORK_PER_ENTRY * min(entries, _MAX_EXTRA_WORK_ENTRIES)
        self._work_limit = self._budget
        self._cuts = RootCuts(self.worker_context, self._solve_relaxation, self._has_budget)
        self._heuristics = Component("root heuristics", self._work_counter)
        self._is_large = lifted.width >= _MIN_LARGE_COLUMN_COUNT
        self._awaits_early_bound = is_first and self._is_large
        self._history, self._tangent_value = LpHistory(), math.inf

    @property
    def box(self) -> Floats:
        """The bounds on the variables of the presolved problem."""
        return self._lifted.scaling.unscale(
            self.worker_context.domain.box[:, : self._lifted.problem.n]
        )

    def run_quick_steps(self, start: Floats | None) -> Steps[None]:
        """Run the inexpensive steps: propagation, a first local search, quick cuts and OBBT."""
        if not (self._is_gap_open() and self.propagate()):
            return
        if self._awaits_early_bound:
            self._awaits_early_bound = False
            yield from self._raise_early_bound()
            if not self._is_gap_open():
                return
        if not (self._is_large and self._is_gap_small(self._context.bound)):
            self._find_initial_solution(start)
        if (
            self.propagate()
            and (yield from self._run_cut_loop(thorough=False))
            and self._get_spent_work() < PARAMETERS.trial_search_work
        ):
            self._run_obbt(self._select_obbt_columns(), PARAMETERS.quick_obbt_work)
        if self._is_gap_open():
            self.propagate()

    def run_trial_search(self) -> Steps[None]:
        """Run a short tree search and discard its tree.

        Most small models are solved in less time than full root processing takes.
        """
        if self._get_spent_work() <= (work := PARAMETERS.trial_search_work):
            yield from self._run_trial_tree(work, 3 * work)

    def initialize_pseudocosts(self) -> Steps[Tree | None]:
        """Train the pseudocosts on a short search. Return its tree if it closes most of the gap.

        Branching decisions near the root are otherwise made without pseudocosts, and they multiply
        the work in all subtrees.
        """
        tree, closed_fraction = yield from self._run_trial_tree(PARAMETERS.pseudocost_search_work)
        return tree if closed_fraction > _KEEP_TREE_FRACTION else None

    def _run_trial_tree(
        self, work: float, extra_work: float = 0.0
    ) -> Steps[tuple[Tree | None, float]]:
        """Run a short search. Return its tree and the fraction of the root gap that it closed."""
        if self._context.bound == -math.inf or not self._is_gap_open():
            return None, 0.0
        node_data, bound = self.worker_context.loop.pack_root_node(), self._context.bound
        tree = Tree([Node(bound, node_data)], self._context, self._context.get_pruning_value())
        closed_fraction = yield from self._expand_tree(tree, work, bound)
        if closed_fraction > 0.5 and extra_work:
            closed_fraction = yield from self._expand_tree(tree, extra_work, bound)
        self.worker_context.loop.return_to_root(node_data)
        return tree, closed_fraction

    def _expand_tree(self, tree: Tree, work: float, root_bound: float) -> Steps[float]:
        context, work_limit = self._context, self._get_spent_work() + work
        yield from tree.process_nodes(
            SpatialWorker(self.worker_context), lambda: self._get_spent_work() > work_limit
        )
        context.raise_bound(tree.get_bound())
        return (
            (context.bound - root_bound) / (context.get_pruning_value() - root_bound)
            if self._is_gap_open()
            else 0.0
        )

    def return_from_search(self, node_data: bytes) -> None:
        """Restore the root after a tree search, then propagate and probe with the new incumbent."""
        self.worker_context.loop.return_to_root(node_data)
        if self._is_gap_open() and self.propagate():
            self._run_probing()

    def break_symmetry(self, chain: list[Orbit]) -> None:
        """Add symmetry-breaking rows to the cut pool and the domain.

        They are not added to the problem, where they would hinder the heuristics.
        """
        if not chain:
            return
        starts, columns, values, sides = build_ordering_rows(chain, self._lifted.scaling)
        if self.worker_context.audit:
            self._context.known_solution = find_representative(chain, self._context.known_solution)
            self.worker_context.audit.set_debug_solution(self._context.known_solution)
        self.worker_context.rows.pool.extend(CutArrays.from_cuts(starts, columns, values, sides))
        self.worker_context.rows.mark_pool_shared()
        self.worker_context.domain.import_rows(
            starts, columns, -values, -sides, 0 * sides, permanent=True
        )

    def strengthen_relaxation(self) -> Steps[None]:
        self._work_limit = self._get_spent_work() + self._budget
        if not (self.propagate() and self._run_probing()):
            return
        is_discrete = self._lifted.problem.integer.any()
        for _ in range(PARAMETERS.root_tightening_rounds):
            is_promising = is_discrete or self._history.has_progress(self._context.value)
            if self._is_lp_expensive() and not is_promising:
                break
            if not (self.propagate() and (yield from self._run_cut_loop(thorough=True))):
                return
            if self._is_lp_expensive():
                break
            columns, value = self._select_obbt_columns(), self._context.value
            before = self.worker_context.domain.box[:, columns]
            if not self._run_obbt(columns, self._budget / 2):
                return
            has_progress = (
                _compute_shrinkage(before, self.worker_context.domain.box[:, columns])
                > _MIN_SHRINKAGE
            )
            if (
                not (has_progress or self._context.value < value)
                or self._get_spent_work() > self._work_limit
            ):
                break
        self.propagate()

    def _is_gap_open(self) -> bool:
        self._work_counter.refresh()
        self._work_counter.raise_recorded_error()
        return not self._context.is_finished()

    def _is_gap_small(self, bound: float) -> bool:
        value = self._context.value
        return value - bound <= _SMALL_GAP * abs(value) < math.inf

    def _has_budget(self, has_progress: bool) -> bool:
        """`has_progress` is relative to earlier rounds, and a large LP must also reduce the gap."""
        has_progress &= not self._is_large or self._history.has_progress(self._context.value)
        return (
            self._is_gap_open()
            and self._get_spent_work()
            < self._work_limit + has_progress * _PROGRESS_BUDGET_FACTOR * self._budget
        )

    def _is_lp_expensive(self) -> bool:
        """Whether the last LP alone took the work that all LPs of OBBT may take."""
        return self._is_large and self._history.last_work > self._budget / 2

    def _get_spent_work(self) -> float:
        return self._work_counter.work - self._work_counter.background_work - self._heuristics.work

    def propagate(self) -> bool:
        self._work_counter.refresh()
        return self.update_bound(
            "propagation",
            self.worker_context.domain.propagate_root(self._work_counter.objective_limit),
        )

    def update_bound(self, step: str, is_feasible: bool, bound: float = -math.inf) -> bool:
        """Update the global bound after `step`.

        `is_feasible` is whether the box may still contain a solution better than the incumbent.
        """
        bound = self._lifted.step.round_up_bound(bound) if is_feasible else math.inf
        if self.worker_context.audit:
            self.worker_context.audit(step, bound)
        if bound > -math.inf or not self._awaits_early_bound:
            self._context.raise_bound(min(bound, self._work_counter.incumbent_value))
        return self._is_gap_open()

    def _find_initial_solution(self, start: Floats | None) -> None:
        lower, upper = self.worker_context.domain.box[:, : self._lifted.problem.n]
        x = compute_central_start(
            lower, upper, None if start is None else self._lifted.scaling.scale(start)
        )
        nearest_to_zero = np.clip(0.0, lower, upper)
        corners = nearest_to_zero, np.where(upper - lower < _LARGE_WIDTH, upper, nearest_to_zero)
        if self._context.heuristics:
            for corner in corners:
                self.worker_context.finder.try_candidate(corner)
            self._run_local_search(x, MU_COLD_START if start is None else MU_WARM_START)

    def _run_local_search(self, z: Floats, mu: float) -> None:
        cutoff = self._context.cutoff
        with self._heuristics.measure_call() as results:
            self.worker_context.finder.search_locally(z, mu)
            results.append(self._context.value < cutoff)

    def _run_cut_loop(self, thorough: bool) -> Steps[bool]:
        worker_context, context = self.worker_context, self._context
        self._add_incumbent_tangents()
        is_nearly_proved = self._is_large and not thorough and self._is_gap_small(context.bound)
        with suspend_heuristics(self._work_counter) if is_nearly_proved else nullcontext():
            yield from self._cuts.run_rounds(thorough)
        if worker_context.relaxation.has_solution and self._is_gap_open():
            worker_context.finder.try_candidate(z := worker_context.relaxation.solution)
            is_within_budget = (
                self._heuristics.work
                < _HEURISTIC_FRACTION * self._get_spent_work() + PARAMETERS.root_min_work
            )
            if (
                self._is_gap_open()
                and context.heuristics
                and (is_within_budget or self._heuristics.calls < 2)
            ):
                self._run_local_search(z, MU_COLD_START)
        return self._is_gap_open()

    def _add_incumbent_tangents(self) -> None:
        incumbent, value = self._context.incumbent, self._context.value
        if incumbent is not None and not (self._is_large and value == self._tangent_value):
            self._tangent_value = value
            z = self._lifted.lift_solution(self._lifted.scaling.scale(incumbent))
            self.worker_context.envelopes.add_tangents(z)

    def _raise_early_bound(self) -> Steps[None]:
        """Report the bound only at the end, since a report may start a long local solve."""
        self._add_incumbent_tangents()
        early_bound, relaxation = EarlyBound(self.worker_context), self.worker_context.relaxation
        try:
            yield from early_bound.run_rounds()
        except GeneratorExit:  # another member of the portfolio has ended the solve
            self._context.raise_bound(min(early_bound.bound, self._work_counter.incumbent_value))
            raise
        context, bound = self._context, early_bound.bound
        if early_bound.has_converged and relaxation.has_solution:
            self._history.record_stall(bound)
        if relaxation.has_solution and bound < context.cutoff and not context.should_stop():
            self.worker_context.finder.try_candidate(relaxation.solution)
        self._work_counter.refresh()
        self.update_bound("cuts", bound <= self._work_counter.objective_limit, bound)

    def _solve_relaxation(self) -> Steps[float]:
        """Solve the LP in slices. The multipliers of an unfinished LP also give a bound."""
        relaxation, initial_work = self.worker_context.relaxation, self._get_spent_work()
        while True:
            bound = relaxation.compute_bound(LP_SLICE_WORK)
            is_open = self.update_bound("cuts", bound <= self._work_counter.objective_limit, bound)
            yield
            if not (is_open and relaxation.is_paused):
                self._history.record_solve(bound, self._get_spent_work() - initial_work)
                return bound

    def _run_probing(self) -> bool:
        """Probe the binaries in descending order of their row counts."""
        binaries = np.flatnonzero(self._lifted.problem.binary)
        if not len(binaries):
            return True
        row_counts = np.bincount(self._lifted.sums.columns, minlength=self._lifted.width)[binaries]
        order = binaries[np.argsort(-row_counts, kind="stable")].astype(np.intc)
        self._cuts.probing = Probing("probing and cliques", self.worker_context)
        return self.update_bound(
            "probing", self._cuts.probing.probe_binaries(order, self._budget / 2)
        )

    def _run_obbt(self, columns: Ints, work: float) -> bool:
        self._work_counter.refresh()
        propagators = self.worker_context.propagators if len(columns) else ()
        is_feasible = all(propagator.tighten_root(columns, work) for propagator in propagators)
        return self.update_bound("bound tightening", is_feasible)

    def _select_obbt_columns(self) -> Ints:
        """Return the columns whose bounds affect the relaxation or amplify its rounding errors.

        Unbounded columns come first.
        """
        box = self.worker_context.domain.box
        widths = box[1] - box[0]
        mask = (widths > _LARGE_WIDTH) & np.isfinite(widths)
        mask[self._lifted.factors :] = False
        mask |= self._lifted.nonconvex_mask
        columns = np.flatnonzero(mask & (widths > self._lifted.integer))
        return columns[np.argsort(widths[columns] < _LARGE_WIDTH, kind="stable")].astype(np.intc)


def _compute_shrinkage(before: Floats, after: Floats) -> float:
    """Return the mean relative width reduction. A bound that became finite counts as 1."""
    old, new = before[1] - before[0], after[1] - after[0]
    measurable = (old > 1e-6) & (old < math.inf)
    reduction = (1 - new[measurable] / old[measurable]).sum()
    return float(reduction + (np.isinf(before) & np.isfinite(after)).sum()) / max(len(old), 1)
