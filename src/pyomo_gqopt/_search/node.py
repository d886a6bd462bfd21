"""The interface between a method and the branch-and-bound loop."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.steps import Steps


class Node(NamedTuple):
    """A subproblem as picklable `node_data`, and a valid lower `bound` on it."""

    bound: float
    node_data: Any


class Expansion(NamedTuple):
    """The result of processing a node.

    `pruned_bound` is a valid lower bound on the part of the node that `children` do not cover: +inf
    if that is empty or infeasible, the cutoff used if it was cut off, and the node's bound if a
    subproblem failed permanently (the search then ends as not proved). If `dive` is true, the same
    worker processes the first child next.
    """

    children: Sequence[Node]
    pruned_bound: float
    nodes: int = 1
    dive: bool = False


class Worker(Protocol):
    def expand(self, node: Node, context: SolveContext) -> Expansion | Steps[Expansion]:
        """Bound and branch on `node`, or search its subtree. Yield several times a second.

        Parameters
        ----------
        node : Node
            The node to process.
        context : SolveContext
            Supplies the cutoff and the limits, and receives solutions through `try_solution`.

        Returns
        -------
        Expansion
            If `context.should_stop()`, its children include the unfinished subproblems.
        """


class Search(Protocol):
    """The picklable data that all nodes share. Its workers mostly run without the GIL.

    For checkpoints it may define methods that take a list of `node_data`. `compute_node_boxes`
    returns the lower and upper bounds that each implies for the problem's variables; without it,
    only the same build keeps the tree. `compact_nodes` returns smaller data for the same nodes,
    which `complete_nodes` makes usable again when the search resumes.
    """

    def new_worker(self) -> Worker:
        """Create a worker for one thread.

        Returns
        -------
        Worker
            With a separate workspace and subsolver.
        """
