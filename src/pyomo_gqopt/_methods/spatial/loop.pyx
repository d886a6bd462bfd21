"""The node loop: propagate, solve, separate, branch and dive, in work slices without the GIL."""

cimport cython
from cpython.ref cimport PyObject
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libcpp.string cimport string
from libcpp.vector cimport vector

from pyomo_gqopt._plugins.branching.brancher cimport (
    RELIABILITY,
    Brancher,
    Child,
    Observation,
    BranchingRule,
)
from pyomo_gqopt._plugins.branching.candidates cimport Candidates
from pyomo_gqopt._search.work_counter cimport Component, WorkCounter
from pyomo_gqopt._relaxation.formulation cimport Formulation
from pyomo_gqopt._plugins.heuristics.incumbents cimport IncumbentHandler
from pyomo_gqopt._relaxation.domain cimport Bounds, Domain
from pyomo_gqopt._plugins.propagators.duals cimport (
    DualProofs,
    Propagator,
    tighten_by_reduced_costs,
)
from pyomo_gqopt._relaxation.lp_relaxation cimport Relaxation
from pyomo_gqopt._relaxation.rows cimport NodeRows
from pyomo_gqopt._plugins.separators.envelopes cimport Envelopes, PoolSeparator
from pyomo_gqopt._plugins.separators.selection cimport CutSelector, Separator

from pyomo_gqopt._search.parameters import PARAMETERS

import numpy as np

include "node_data.pxi"

cdef int CUT_AGE_LIMIT = PARAMETERS.cut_age_limit
cdef int MAX_ROUNDS = 30
cdef int MAX_OPTIONAL_ROUNDS = PARAMETERS.node_optional_rounds
cdef int MAX_CUTS_PER_ROUND = PARAMETERS.node_cuts_per_round
cdef int MAX_POOLED_CUT_LENGTH = 4
cdef double CUT_BUDGET_FRACTION = PARAMETERS.tree_cuts_budget_fraction
cdef double CUT_SUCCESS_FRACTION = PARAMETERS.tree_cuts_success_fraction
# Fraction of the gap that a separation round must close for another to follow.
cdef double MIN_PROGRESS_FRACTION = 0.1
# The same for all rounds of a node that has no branching candidate.
cdef double MIN_CONVERGENCE_FRACTION = 0.01
cdef double DIVING_GAP_FRACTION = PARAMETERS.diving_gap_fraction
cdef int NODES_BETWEEN_PLUNGES = PARAMETERS.nodes_between_plunges
cdef double MAX_PLUNGE_OVERRUN = 200_000  # in units of work
cdef double RESOLUTION = 1e-9  # of the LP bound, relative to the objective's terms
cdef int MAX_FALLBACK_BRANCHINGS = 5
cdef int MAX_UNBOUNDED_NODES = 1000


cdef struct OpenNode:
    double bound
    string node_data


@cython.final
cdef class NodeLoop:
    """Processes nodes. No solution that it removes from a box is better than the incumbent."""

    cdef readonly int64_t nodes
    cdef WorkCounter work_counter
    cdef Formulation formulation
    cdef Domain domain
    cdef NodeRows rows
    cdef Relaxation relaxation
    cdef Envelopes envelopes
    cdef PoolSeparator pool
    cdef CutSelector selector
    cdef Component tree_cuts
    cdef vector[PyObject *] separators, propagators
    cdef DualProofs proofs
    cdef Candidates candidates
    cdef Brancher brancher
    cdef IncumbentHandler incumbents
    cdef object _plugins, _audit, _scaling

    cdef vector[OpenNode] _open_nodes
    cdef History _history
    cdef NodePacker _packer
    cdef double _pruned_bound, _work_limit
    cdef int64_t _node_limit, _unbounded_nodes, _next_plunge
    cdef bint _has_candidates, _is_converging, _has_unbounded_relaxation, _has_audit, _keeps_pool

    def __init__(self, worker_context):
        self.work_counter, self.domain, self.rows = (
            worker_context.work_counter,
            worker_context.domain,
            worker_context.rows,
        )
        self.formulation, self.relaxation = self.domain.formulation, worker_context.relaxation
        self.envelopes, self.pool, self.selector = (
            worker_context.envelopes,
            worker_context.pool,
            worker_context.selector,
        )
        self.proofs, self._packer = worker_context.proofs, NodePacker(self.rows)
        self.brancher, self.incumbents = worker_context.brancher, worker_context.incumbents
        self.candidates = self.brancher.candidates
        self.tree_cuts = Component(
            "cuts in the tree", self.work_counter, CUT_BUDGET_FRACTION, CUT_SUCCESS_FRACTION
        )
        # Keeps the plugins alive.
        self._plugins = (*worker_context.separators, *worker_context.propagators)
        for separator in worker_context.separators:
            if not separator.is_expensive:
                self.separators.push_back(<PyObject *><Separator?>separator)
        for propagator in worker_context.propagators:
            self.propagators.push_back(<PyObject *><Propagator?>propagator)
        self._audit, self._has_audit = worker_context.audit, worker_context.audit is not None
        self._scaling, self._keeps_pool = (
            worker_context.lifted.scaling,
            self.work_counter.context.keeps_pool,
        )

    def pack_root_node(self):
        """Return the node data of the root box, with the current cuts and basis of the LP."""
        cdef Child root
        root.observation = Observation(0, 0, 0, 0.0)
        self._history = History(-INFINITY, root.observation, 0, 0)
        self._packer.save_parent()
        return self._pack_child(root)

    def return_to_root(self, bytes root_node_data):
        """Restore the root node after a tree search, for further root processing."""
        self._history = self._packer.load_node(root_node_data)
        self._has_unbounded_relaxation, self._unbounded_nodes = False, 0
        self.relaxation.has_solution = False
        self._audit_stage(b"enter", -INFINITY)

    def explore_subtree(self, bytes node_data, double bound, double work_budget, int64_t max_nodes):
        """Search the subtree of a node for about `work_budget` work units.

        Return the open nodes as (bound, node_data), and a lower bound on all pruned nodes.
        """
        self._open_nodes.assign(1, OpenNode(bound, node_data))
        self._pruned_bound = INFINITY
        self._work_limit, self._node_limit = (
            self.work_counter.work + work_budget,
            self.nodes + max_nodes,
        )
        with nogil:
            if not self._has_unbounded_relaxation:
                self._search_subtree(0)
        self.work_counter.raise_recorded_error()
        if self._has_unbounded_relaxation:  # the search can no longer prove any bound
            return [], -INFINITY
        return [(node.bound, node.node_data) for node in self._open_nodes], self._pruned_bound

    def search_neighbourhood(
        self,
        bytes root_node_data,
        const int[::1] columns,
        const double[::1] values,
        BranchingRule rule,
        double work_budget,
        int64_t max_nodes,
    ):
        """Search for solutions with `columns` fixed to `values`, clipped to their bounds.

        Return True if the subproblem was searched completely.
        """
        cdef int index, j
        cdef int64_t nodes = self.nodes, unbounded_nodes = self._unbounded_nodes
        cdef bint has_unbounded_relaxation = self._has_unbounded_relaxation
        cdef double value
        self._history = self._packer.load_node(root_node_data)
        for index in range(columns.shape[0]):
            j = columns[index]
            value = min(max(values[index], self.domain.lower[j]), self.domain.upper[j])
            self.domain.intersect_bounds(j, value, value)
        self._open_nodes.clear()
        self._work_limit, self._node_limit = (
            self.work_counter.work + work_budget,
            self.nodes + max_nodes,
        )
        self.brancher.rule = rule
        with nogil:
            self._dive(-INFINITY)
            if not (self._open_nodes.empty() or self._is_slice_over()):
                self._search_subtree(self._open_nodes.size() - 1)
        self.brancher.rule = RELIABILITY
        self.nodes, self._unbounded_nodes, self._has_unbounded_relaxation = (
            nodes,
            unbounded_nodes,
            has_unbounded_relaxation,
        )
        self.work_counter.raise_recorded_error()
        return self._open_nodes.empty()

    cdef void _search_subtree(self, size_t best) noexcept nogil:
        """Dive from the best-bound open node, or from the newest while there is no incumbent."""
        cdef double bound
        cdef size_t index
        while not self._has_unbounded_relaxation:
            bound = self._open_nodes[best].bound
            self._history = self._packer.load_node(self._open_nodes[best].node_data)
            self._open_nodes.erase(self._open_nodes.begin() + best)
            self._dive(bound)
            if self._open_nodes.empty() or self._is_slice_over():
                return
            best = self._open_nodes.size() - 1
            for index in range(
                self._open_nodes.size() if self.work_counter.incumbent_value < INFINITY else 0
            ):
                if self._open_nodes[index].bound < self._open_nodes[best].bound:
                    best = index
            if not self._is_within_diving_gap(self._open_nodes[best].bound):
                return

    cdef void _dive(self, double bound) noexcept nogil:
        """Descend into the first child while plunging or while its bound is in the diving gap."""
        cdef bint plunging = self.nodes >= self._next_plunge and not self._is_heuristic()
        cdef bint should_dive, is_parent_saved
        cdef size_t index
        cdef int next_child
        cdef Child *child
        cdef Bounds change
        if plunging:
            self._next_plunge = self.nodes + NODES_BETWEEN_PLUNGES
        while True:
            bound = self._process_node(bound)
            next_child, is_parent_saved = -1, False
            for index in range(self.brancher.children.size()):
                child = &self.brancher.children[index]
                child.bound = max(bound, child.bound)
                if plunging:
                    should_dive = self._may_plunge()
                else:
                    should_dive = (
                        self._is_within_diving_gap(child.bound) and not self._is_slice_over()
                    )
                if child.bound >= self.work_counter.cutoff:
                    self._pruned_bound = min(self._pruned_bound, child.bound)
                elif should_dive and next_child < 0:
                    next_child = index
                else:
                    if not is_parent_saved:
                        self._packer.save_parent()
                        is_parent_saved = True
                    self._open_nodes.push_back(OpenNode(child.bound, self._pack_child(child[0])))
            if next_child < 0:
                return
            child = &self.brancher.children[next_child]
            bound, self._history.observation = child.bound, child.observation
            for change in child.changes:
                self.domain.intersect_bounds(change.column, change.lower, change.upper)

    cdef double _process_node(self, double inherited) noexcept nogil:
        """Return the bound of the current node and, unless it is a leaf, create its children."""
        self.brancher.children.clear()
        if inherited >= self.work_counter.cutoff:
            self._pruned_bound = min(self._pruned_bound, inherited)
            return inherited
        self.nodes += 1
        self.work_counter.work += 2
        self._audit_stage(b"enter", inherited)
        cdef double relaxed = min(self._compute_node_bound(), self.work_counter.incumbent_value)
        cdef double bound = max(inherited, relaxed)
        if bound > self.work_counter.objective_limit:
            bound = self.work_counter.incumbent_value
        self._audit_stage(b"bound", bound)
        self._pruned_bound = min(self._pruned_bound, self.work_counter.incumbent_value)
        if self.work_counter.should_stop() and bound < self.work_counter.cutoff:
            self.nodes -= not self.relaxation.has_solution
            self.brancher.requeue_node()
            return bound
        self.brancher.update_pseudocosts(
            self._history.observation, relaxed - self._history.parent_bound
        )
        self._history.parent_bound = relaxed
        self._history.depth += 1
        self._unbounded_nodes += bound == -INFINITY
        if (
            self._keeps_pool
            and bound < self.work_counter.cutoff
            and self._branch_for_solution_pool(relaxed, bound)
        ):
            return bound
        if bound >= self.work_counter.cutoff or not self._branch_node(relaxed):
            self.brancher.children.clear()
            self._pruned_bound = min(self._pruned_bound, bound)
            self._has_unbounded_relaxation |= bound == -INFINITY
        self._audit_stage(b"split", bound)
        return bound

    cdef double _compute_node_bound(self) noexcept nogil:
        """Solve and separate while the bound improves or there is no branching candidate."""
        cdef double bound, previous = self._history.parent_bound
        cdef int round_, cut_count
        cdef bint integral, has_progress
        self._has_candidates = self._is_converging = self.relaxation.has_solution = False
        if not self.domain.propagate(self.work_counter.objective_limit):
            return INFINITY
        self.rows.age_cuts(CUT_AGE_LIMIT)
        self.rows.update_local_cuts()
        bound = self.relaxation.solve()
        for round_ in range(1, MAX_ROUNDS + 1):
            if round_ == 1 and self.separators.size() and self.tree_cuts.is_within_budget():
                bound = self._separate_integer_cuts(bound)
            if not self.relaxation.has_solution or self._can_prune(bound):
                break
            integral = not self.candidates.find_fractional(1e-7)
            self._has_candidates = not integral or self.candidates.find_violated()
            cut_count = self.envelopes.separate() + self.pool.separate()
            if integral and not self.pool.violated_lazy_rows:
                if not self._keeps_pool or self._find_unfixed_integer() < 0:
                    self.incumbents.try_lp_solution()
            self.incumbents.run_local_search(integral, round_ == 1)
            has_progress = self._has_progress(previous, bound) or (integral and round_ == 1)
            if cut_count and round_ == MAX_ROUNDS:
                self._is_converging = (
                    bound - self._history.parent_bound
                    > MIN_CONVERGENCE_FRACTION * min(self.work_counter.cutoff - bound, fabs(bound))
                )
            if not cut_count or self._can_prune(bound) or round_ == MAX_ROUNDS:
                break
            if self._has_candidates and not self.pool.violated_lazy_rows:
                if round_ > (MAX_OPTIONAL_ROUNDS if has_progress else 0):
                    break
            previous, bound = bound, self._resolve_lp(bound)
        if bound > self.work_counter.objective_limit and self.formulation.integers.shape[0]:
            self.proofs.learn_conflict(bound == INFINITY)
        return bound

    cdef double _separate_integer_cuts(self, double bound) noexcept nogil:
        """Run one round of the separators. It counts as a success only if `_has_progress`."""
        cdef size_t index
        cdef double before = bound
        if not self.relaxation.has_solution or self._can_prune(bound):
            return bound
        if not self.candidates.find_fractional(1e-3):
            return bound
        self.tree_cuts.begin_call()
        for index in range(self.separators.size()):
            if (<Separator>self.separators[index]).is_within_budget():
                (<Separator>self.separators[index]).run_separation(False)
        if self.selector.select_cuts(MAX_CUTS_PER_ROUND, MAX_POOLED_CUT_LENGTH):
            bound = self._resolve_lp(bound)
        self.tree_cuts.end_call(self._has_progress(before, bound))
        return bound

    cdef double _resolve_lp(self, double bound) noexcept nogil:
        cdef double new_bound = self.relaxation.solve()
        if new_bound < bound:
            self.relaxation.has_duals = False  # the duals do not correspond to the returned bound
        return max(bound, new_bound)

    cdef inline bint _has_progress(self, double before, double bound) noexcept nogil:
        cdef double size = fabs(bound) + 1e-3 * self.formulation.scale
        return bound - before > MIN_PROGRESS_FRACTION * min(self.work_counter.cutoff - bound, size)

    cdef bint _branch_for_solution_pool(self, double relaxed, double bound) noexcept nogil:
        """Branch when a solution pool is requested. Return False if normal branching applies.

        An integral LP solution does not close the node until every integer is fixed. The node is
        then pruned once its bound reaches the value of the pool's solution for that assignment.
        """
        cdef bint has_solution = self.relaxation.has_solution
        if has_solution and self.candidates.find_fractional(1e-7):
            return False
        if self._find_unfixed_integer() < 0:
            with gil:
                if self._reaches_pool_cutoff(bound):
                    return True
            if has_solution:
                self.candidates.find_violated()
            return False
        if not has_solution:
            return False
        tighten_by_reduced_costs(self.relaxation, relaxed)
        if self.domain.propagate(self.work_counter.objective_limit):
            if self._find_unfixed_integer() < 0:
                self.brancher.requeue_node()
            else:
                self.brancher.branch_on_integer(self._find_unfixed_integer())
        return True

    cdef bint _reaches_pool_cutoff(self, double bound) noexcept:
        try:
            x = np.clip(0.0, *self.domain.box[:, : self.formulation.n])
            x = self._scaling.unscale(x)
            return bound >= self.work_counter.context.get_assignment_cutoff(x)
        except BaseException as error:
            self.work_counter.record_error(error)
            return False

    cdef int _find_unfixed_integer(self) noexcept nogil:
        """Return the unfixed integer farthest from its lower bound, or −1 if all are fixed.

        Branching on that integer tends to fix the most other variables.
        """
        cdef int index, j, best_column = -1
        cdef double distance, max_distance = -INFINITY
        for index in range(self.formulation.integers.shape[0]):
            j = self.formulation.integers[index]
            distance = self.relaxation.z[j] - self.domain.lower[j]
            if self.domain.lower[j] < self.domain.upper[j] and not distance <= max_distance:
                best_column, max_distance = j, distance
        return best_column

    cdef bint _branch_node(self, double bound) noexcept nogil:
        """Create the children. Return False if the node remains a leaf with its current bound."""
        if self._unbounded_nodes > MAX_UNBOUNDED_NODES:
            return False
        cdef bint has_solution = self.relaxation.has_solution
        self._history.fallback_count += has_solution and self._is_at_resolution(bound)
        if has_solution and self.brancher.branch_on_sos(1e-7 if self._has_candidates else 0.0):
            return self._history.fallback_count <= MAX_FALLBACK_BRANCHINGS
        if has_solution and (self._has_candidates or self.candidates.find_fractional(0.0)):
            if self._history.fallback_count > MAX_FALLBACK_BRANCHINGS:
                return False
            if not self._tighten_bounds(bound):
                return True
            if self.candidates.remove_stale():
                self.candidates.keep_highest_priority()
                self.brancher.branch_on_candidate(bound)
            else:
                self.brancher.requeue_node()
            return True
        if self._is_converging:  # only convex terms are violated, so further tangents suffice
            self.brancher.requeue_node()
            return True
        self._history.fallback_count += 1
        if (
            self._history.fallback_count <= MAX_FALLBACK_BRANCHINGS
            and self.brancher.branch_on_widest()
        ):
            return True
        self.incumbents.try_box_solution()
        return False

    cdef bint _tighten_bounds(self, double bound) noexcept nogil:
        """Tighten the bounds before branching. Return False if the node is infeasible."""
        cdef size_t index
        for index in range(self.propagators.size()):
            (<Propagator>self.propagators[index]).propagate(bound)
            if not self.domain.propagate(self.work_counter.objective_limit):
                return False
        return True

    cdef inline bint _can_prune(self, double bound) noexcept nogil:
        return bound > self.work_counter.objective_limit or bound >= self.work_counter.cutoff

    cdef bint _is_at_resolution(self, double bound) noexcept nogil:
        cdef double size = 0.0
        cdef int j
        for j in range(self.formulation.width):
            size += fabs(self.formulation.cost[j] * self.relaxation.z[j])
        return (
            self.work_counter.incumbent_value - bound < RESOLUTION * self.formulation.scale * size
        )

    cdef inline bint _is_within_diving_gap(self, double bound) noexcept nogil:
        cdef double gap = self.work_counter.incumbent_value - self.work_counter.global_bound
        if self._is_heuristic():
            return True
        return (
            gap == INFINITY or bound - self.work_counter.global_bound <= DIVING_GAP_FRACTION * gap
        )

    cdef inline bint _is_heuristic(self) noexcept nogil:
        return self.brancher.rule != RELIABILITY

    cdef inline bint _may_plunge(self) noexcept nogil:
        """A plunge outlasts its slice, but with an incumbent not so long as to block others."""
        cdef bint is_late = self.work_counter.work > self._work_limit + MAX_PLUNGE_OVERRUN
        if is_late and self.work_counter.incumbent_value < INFINITY:
            return False
        return self.nodes < self._node_limit and not self.work_counter.should_stop()

    cdef inline bint _is_slice_over(self) noexcept nogil:
        if self.work_counter.work > self._work_limit or self.nodes >= self._node_limit:
            return True
        return self.work_counter.should_stop()

    cdef string _pack_child(self, const Child &child) noexcept nogil:
        cdef History history = self._history
        history.observation = child.observation
        return self._packer.pack_child(history, child.changes)

    cdef inline void _audit_stage(self, const char *stage, double bound) noexcept nogil:
        if self._has_audit:
            with gil:
                self._call_audit(stage.decode(), bound)

    cdef void _call_audit(self, str stage, double bound) noexcept:
        children = [(child.bound, child.changes) for child in self.brancher.children]
        try:
            self._audit(stage, bound, children)
        except BaseException as error:
            self.work_counter.record_error(error)
