"""Saves a solve to its checkpoint, and resumes it.

A resumed search never mixes its reductions with those of an earlier run, which together could
exclude every optimum. It continues a saved tree with that tree's own data or, in another build,
solves regions that cover the open nodes as independent problems.
"""

import hashlib
import logging
import math
import os
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyomo_gqopt._methods.pipeline import check_objective_precision, run_pipeline
from pyomo_gqopt._methods.regions import (
    Subdomain,
    concatenate_nodes,
    export_nodes,
    export_regions,
    group_nodes,
)
from pyomo_gqopt._methods.rescaling import solve_with_rescaling
from pyomo_gqopt._methods.scaled_round import ScaledRound
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.errors import GqoptError, OptionError
from pyomo_gqopt._model.feasibility import complete_solution
from pyomo_gqopt._model.problem import Problem
from pyomo_gqopt._model.repair import repair_solution
from pyomo_gqopt._model.result import SolveResult, Status
from pyomo_gqopt._presolve.chain import Presolved
from pyomo_gqopt._presolve.postsolve import SubstitutedColumns
from pyomo_gqopt._presolve.problem_scaling import ProblemScaling
from pyomo_gqopt._search.checkpoint_file import Checkpoint, CheckpointFile
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.explore import search_tree
from pyomo_gqopt._search.node import Node
from pyomo_gqopt._search.serialization import serialize
from pyomo_gqopt._search.signals import postpone_sigterm
from pyomo_gqopt._search.steps import Steps
from pyomo_gqopt._search.subcontext import SubContext
from pyomo_gqopt._search.tree import Tree

# Saves are this fraction of the elapsed time apart, within these seconds, and take at most
# `_MAX_SAVE_FRACTION` of the time.
_INTERVAL_FRACTION, _MIN_INTERVAL, _MAX_INTERVAL, _MAX_SAVE_FRACTION = 0.25, 0.5, 60.0, 0.01

_logger = logging.getLogger("pyomo_gqopt")


class SavedTree(NamedTuple):
    search: Any
    bounds: Floats
    node_data: list[Any]
    pruned_bound: float

    @classmethod
    def copy_tree(cls, search: Any, tree: Tree) -> "SavedTree":
        nodes, pruned_bound = tree.copy_open_nodes()
        bounds = np.array([node.bound for node in nodes])
        return cls(search, bounds, [node.node_data for node in nodes], pruned_bound)

    def compact_nodes(self) -> "SavedTree":
        if not hasattr(self.search, "compact_nodes"):
            return self
        return self._replace(node_data=self.search.compact_nodes(self.node_data))

    def compute_bound(self) -> float:
        return self.bounds.min(initial=self.pruned_bound)

    def resume_search(self, context: SolveContext) -> Steps[None]:
        node_data = self.node_data
        if hasattr(self.search, "complete_nodes"):
            node_data = self.search.complete_nodes(node_data)
        nodes = [*map(Node, self.bounds.tolist(), node_data)]
        return search_tree(self.search, nodes, context, self.pruned_bound)


class Cache(NamedTuple):
    """The state of a round. The first of `regions` is being searched; their bounds are unscaled."""

    method: str
    scaling: ProblemScaling
    regions: list[Subdomain]
    pruned_bound: float  # of the finished regions
    # For the first region: its presolved problem, and the data that refer to that.
    problem_hash: str = ""
    columns: SubstitutedColumns | None = None
    incumbent: Floats | None = None
    trees: dict[str, SavedTree] | None = None


def solve_with_checkpoint(problem: Problem, context: SolveContext) -> SolveResult:
    """Solve like `solve_with_rescaling`, and keep the file `options.checkpoint` up to date."""
    assert problem.reference and context.options.checkpoint
    path = Path(context.options.checkpoint)
    if not os.access(Path(os.path.realpath(path)).parent, os.W_OK):
        raise OptionError(f"checkpoint={path}: the directory does not exist or cannot be written.")
    file = CheckpointFile(path, problem.reference.graph, problem.sos)
    return _CheckpointedSolve(problem, context, file).solve_problem()


class _CheckpointedSolve:
    def __init__(self, problem: Problem, context: SolveContext, file: CheckpointFile) -> None:
        assert problem.reference
        self._problem, self._context, self._file = problem, context, file
        self._box = problem.box[:, : problem.reference.graph.variable_count]
        self._saved = file.read() if file.path.exists() else None
        if self._saved and self._saved.cache and self._saved.cache.method != context.options.method:
            self._saved = self._saved._replace(cache=None)
        # These are replaced together, since the saving thread reads them.
        self._state: tuple[Cache, SolveContext | None, dict[str, tuple[Any, Tree]]] | None = None
        self._error = ""

    def solve_problem(self) -> SolveResult:
        scaling = self._saved.cache.scaling if self._saved and self._saved.cache else None
        is_finished = threading.Event()
        saver = threading.Thread(target=self._save_periodically, args=[is_finished], daemon=True)
        with postpone_sigterm(self._context.get_root()):
            saver.start()
            try:
                result = solve_with_rescaling(
                    self._problem, self._context, self._solve_round, scaling
                )
            finally:
                is_finished.set()
                saver.join()
            self._save(result)
        return replace(result, message=f"{result.message} {self._error}".strip())

    def _get_incumbent(self) -> Floats | None:
        """Return the best solution of any source, in the variables as written."""
        x = self._context.get_root().incumbent
        return None if x is None else x[: self._box.shape[1]]

    def _solve_round(self, problem: Problem, context: SolveContext) -> SolveResult:
        if not isinstance(context, ScaledRound) or context.is_silent:
            return run_pipeline(problem, context)
        saved, self._saved = self._saved, None
        root_cache = Cache(
            context.options.method, context.scaling, [Subdomain(-math.inf, self._box)], math.inf
        )
        if saved is None:
            return self._run_pipeline(problem, context, root_cache)
        factor = context.scaling.objective
        for values in (saved.incumbent, self._get_incumbent()):
            if values is None:
                continue
            x = np.append(values, np.zeros(problem.n - len(values)))
            x = complete_solution(problem, x / context.scaling.columns)
            if solution := repair_solution(problem, x, context.options.feasibility_tol):
                context.try_solution(*solution)
        context.raise_bound(saved.bound * factor)
        context.log.info(f"Checkpoint: resuming with {len(saved.nodes.bounds)} open nodes")
        cache = saved.cache
        if cache is None:
            is_pruned = saved.nodes.bounds >= context.cutoff / factor
            cache = root_cache._replace(
                regions=group_nodes(saved.nodes, self._box, context.cutoff / factor),
                pruned_bound=saved.nodes.bounds[is_pruned].min(initial=saved.pruned_bound),
            )
        result = self._solve_regions(problem, context, cache)
        # The saved bounds may not suffice for a smaller gap or a wider cutoff.
        if result.status is Status.NOT_PROVED and cache.pruned_bound * factor < context.cutoff:
            result = self._solve_regions(problem, context, root_cache)
        result = replace(result, method=result.method or saved.method)
        if result.solution is None:
            return result
        return check_objective_precision(problem, result, context)

    def _solve_regions(self, problem: Problem, context: ScaledRound, cache: Cache) -> SolveResult:
        factor, result = context.scaling.objective, SolveResult(Status.NOT_PROVED)
        self._state = cache, None, {}
        while cache.regions and not context.is_finished():
            (bound, box), *others = cache.regions
            outer_bound = factor * min([cache.pruned_bound, *(other.bound for other in others)])

            def report_bound(value: float, limits: Any = (factor * bound, outer_bound)) -> None:
                context.raise_bound(min(max(value, limits[0]), limits[1]))

            inner = SubContext(context, context.try_solution, report_bound)
            inner.log = context.log
            inner.limit_objective(context.objective_limit, context.get_pruning_value())
            lower, upper, count = problem.lower.copy(), problem.upper.copy(), box.shape[1]
            lower[:count], upper[:count] = box / context.scaling.columns[:count]
            start = problem.start if context.incumbent is None else context.incumbent
            restricted = replace(problem, lower=lower, upper=upper, start=start)
            result = self._run_pipeline(restricted, inner, cache)
            report_bound(inner.get_reported_bound())
            if result.status is Status.UNBOUNDED:
                return result
            if context.should_stop() or not others:
                break
            pruned_bound = min(cache.pruned_bound, max(bound, inner.get_reported_bound() / factor))
            cache = Cache(cache.method, cache.scaling, others, pruned_bound)
            self._state = cache, None, {}
        if not cache.regions:
            context.raise_bound(factor * cache.pruned_bound)
        return replace(context.build_result(result.message), method=result.method)

    def _run_pipeline(self, problem: Problem, context: SolveContext, cache: Cache) -> SolveResult:
        """Solve the first region of `cache`, from its trees if they have the same problem."""

        def attach_trees(presolved: Presolved) -> None:
            p, trees = presolved.problem, dict[str, tuple[Any, Tree]]()
            data = p.Q, p.c, p.constant, p.A, p.products, p.functions, p.sos, p.integer
            structure, chunks = serialize((data, p.lower, p.upper, p.row_lower, p.row_upper))
            data_hash = hashlib.sha256(b"".join([structure, *chunks]))
            current = cache
            if cache.problem_hash != data_hash.hexdigest():
                if context.should_stop():  # presolve was cut short
                    return
                source, scale, offset = presolved.postsolve_stack.compose_columns(p.n)
                scales, count = cache.scaling.columns, self._box.shape[1]
                columns = (part[:count] for part in (source, scale * scales, offset * scales))
                current = Cache(*cache[:4], data_hash.hexdigest(), SubstitutedColumns(*columns))
            if current.incumbent is not None:
                context.evaluate_and_try(p, current.incumbent)
            for name, saved in (current.trees or {}).items():
                context.saved_searches[name] = saved.resume_search
            context.on_tree = lambda name, search, tree: trees.update({name: (search, tree)})
            self._state = current, context, trees

        self._state = cache, None, {}
        return run_pipeline(problem, context, on_presolved=attach_trees)

    def _save_periodically(self, is_finished: threading.Event) -> None:
        seconds = _MIN_INTERVAL
        while not is_finished.wait(seconds):
            start_time = time.perf_counter()
            self._save()
            seconds = min(_INTERVAL_FRACTION * self._context.get_elapsed_seconds(), _MAX_INTERVAL)
            cost = time.perf_counter() - start_time
            seconds = max(seconds, _MIN_INTERVAL, cost / _MAX_SAVE_FRACTION)

    def _save(self, result: SolveResult | None = None) -> None:
        """A failure is logged once, and the search continues."""
        if self._state is None:
            return
        try:
            self._file.write(self._build_checkpoint(result))
            self._error = ""
        except GqoptError as error:
            if not self._error:
                _logger.error("The checkpoint %s", error)
            self._error = f"The checkpoint {error}"

    def _build_checkpoint(self, result: SolveResult | None) -> Checkpoint:
        assert self._state
        (cache, context, live_trees), top = self._state, self._context
        trees, factor = dict(cache.trees or {}), cache.scaling.objective
        for name, (search, tree) in [*live_trees.items()]:
            trees[name] = SavedTree.copy_tree(search, tree)
        if context and (incumbent := context.incumbent) is not None:
            cache = cache._replace(incumbent=incumbent)
        regions, pruned_bound, batches = cache.regions, cache.pruned_bound, []
        if trees and cache.columns:
            search, bounds, nodes, bound = max(trees.values(), key=SavedTree.compute_bound)
            (region_bound, box), *regions = regions
            bounds = np.maximum(bounds / factor, region_bound)
            batches = export_nodes(search, bounds, nodes, cache.columns, box, self._box)
            pruned_bound = min(pruned_bound, max(bound / factor, region_bound))
        return Checkpoint(
            self._get_incumbent(),
            top.get_reported_bound() if result is None else result.bound,
            pruned_bound,
            concatenate_nodes([*batches, export_regions(regions, self._box)]),
            result.method if result else "",
            cache._replace(trees={name: tree.compact_nodes() for name, tree in trees.items()}),
        )
