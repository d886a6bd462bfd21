"""Adapter between the compiled node loop and the search tree."""

import threading
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_gqopt._methods.spatial.loop import find_warm_starts, restrict_to_nodes
from pyomo_gqopt._methods.spatial.worker_context import WorkerContext
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._relaxation.cut_pool import CutArrays
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.node import Expansion, Node

# Work of a slice. The first slices are short, to distribute a small tree among the threads.
_MIN_SLICE_WORK, _MAX_SLICE_WORK, _SLICE_FRACTION = 500, 20_000, 0.05
_MAX_QUEUE_LENGTH = 50
_MAX_SAVED_BYTES = 30_000_000
_WORKER_LOCK = threading.Lock()


@dataclass
class SpatialSearch:
    """The shared search data. `workers` lists this process's; the first reuses the root context."""

    lifted: LiftedProblem
    box: Floats
    root_node_data: bytes
    pseudocosts: tuple[Floats, ...]
    root_proofs: tuple[Ints, Ints, Floats, Floats, Floats]
    root_worker_context: WorkerContext | None
    workers: list["SpatialWorker"] = field(default_factory=list)

    @classmethod
    def create_from_root(cls, root: WorkerContext) -> "SpatialSearch":
        pool = root.lifted.pool
        cuts = CutArrays.from_cuts(*root.rows.pool.get_cuts_since(len(pool.bound_indices)))
        root.rows.mark_pool_shared()
        lifted = replace(root.lifted, pool=pool.concatenate_cuts(cuts))
        shared = root.loop.pack_root_node(), root.pseudocosts, root.domain.get_learned_rows()
        return cls(lifted, root.domain.box, *shared, root)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"root_worker_context": None, "workers": []}

    def compute_node_boxes(self, nodes: list[bytes]) -> Floats:
        boxes = np.tile(self.box[:, : self.lifted.problem.n], (len(nodes), 1, 1))
        restrict_to_nodes(boxes, nodes)
        return self.lifted.scaling.unscale(boxes)

    def compact_nodes(self, nodes: list[bytes]) -> list[bytes] | list[memoryview]:
        """Omit the warm starts of a large tree, which are most of its size."""
        if sum(map(len, nodes)) <= _MAX_SAVED_BYTES:
            return nodes
        ends = find_warm_starts(nodes)
        return [memoryview(node_data)[:end] for node_data, end in zip(nodes, ends, strict=True)]

    def complete_nodes(self, nodes: list[bytes]) -> list[bytes]:
        """Give each compacted node the warm start of the root."""
        root_end, *ends = find_warm_starts([self.root_node_data, *nodes])
        warm_start = self.root_node_data[root_end:]
        return [
            node_data if end < len(node_data) else node_data + warm_start
            for node_data, end in zip(nodes, ends, strict=True)
        ]

    def new_worker(self) -> "SpatialWorker":
        with _WORKER_LOCK:
            worker, self.root_worker_context = SpatialWorker(self.root_worker_context, self), None
            self.workers.append(worker)
        return worker


class SpatialWorker:
    """Expands nodes. Between slices, the threads exchange their new cuts and conflicts."""

    def __init__(
        self, worker_context: WorkerContext | None, search: SpatialSearch | None = None
    ) -> None:
        self.worker_context, self._search, self._work = worker_context, search, 0.0
        self._message_queue: deque[tuple[Any, Any]] = deque(maxlen=_MAX_QUEUE_LENGTH)

    def expand(self, node: Node, context: SolveContext) -> Expansion:
        worker_context = self.worker_context = self.worker_context or self._create_worker_context(
            context
        )
        worker_context.work_counter.attach_context(context)
        while self._message_queue:
            cuts, conflicts = self._message_queue.popleft()
            worker_context.rows.pool.extend(cuts)
            worker_context.domain.import_rows(*conflicts)
        nodes = worker_context.loop.nodes
        pool_size = len(worker_context.rows.pool)
        calls = worker_context.domain.calls
        work = min(_MIN_SLICE_WORK + _SLICE_FRACTION * self._work, _MAX_SLICE_WORK)
        max_nodes = int(min(max(context.get_remaining_nodes(), 1), 1e9))
        open_nodes, pruned_bound = worker_context.loop.explore_subtree(
            node.node_data, node.bound, work, max_nodes
        )
        self._work += work
        if self._search and context.heuristics:
            worker_context.root_node_data = self._search.root_node_data
            worker_context.run_heuristics(uses_lp=True)
        if self._search and len(self._search.workers) > 1:
            message = (
                CutArrays.from_cuts(*worker_context.rows.pool.get_cuts_since(pool_size)),
                worker_context.domain.get_learned_rows(calls),
            )
            for worker in self._search.workers:
                if worker is not self:
                    worker._message_queue.append(message)
        rounded_up = worker_context.lifted.step.round_up_bound
        children = [Node(rounded_up(bound), child) for bound, child in open_nodes]
        return Expansion(children, rounded_up(pruned_bound), worker_context.loop.nodes - nodes)

    def _create_worker_context(self, context: SolveContext) -> WorkerContext:
        search = self._search
        assert search is not None
        worker_context = WorkerContext(
            search.lifted, search.box, context, search.pseudocosts, search.workers.index(self)
        )
        worker_context.domain.import_rows(*search.root_proofs, permanent=True)
        return worker_context
