from typing import final

from pyomo_gqopt._methods.spatial.worker_context import WorkerContext
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._plugins.branching.brancher import BranchingRule

@final
class NodeLoop:
    nodes: int
    def __init__(self, worker_context: WorkerContext) -> None: ...
    def pack_root_node(self) -> bytes: ...
    def return_to_root(self, root_node_data: bytes) -> None: ...
    def search_neighbourhood(
        self,
        root_node_data: bytes,
        columns: Ints,
        values: Floats,
        rule: BranchingRule,
        work_budget: float,
        max_nodes: int,
    ) -> bool: ...
    def explore_subtree(
        self, node_data: bytes, bound: float, work_budget: float, max_nodes: int
    ) -> tuple[list[tuple[float, bytes]], float]: ...

def restrict_to_nodes(boxes: Floats, nodes: list[bytes]) -> None: ...
def find_warm_starts(nodes: list[bytes]) -> list[int]: ...
