"""The queue of open nodes: best bound first, and depth first above a memory budget."""

import heapq
import itertools
import math
import pickle
from collections.abc import Iterable, Iterator

from pyomo_gqopt._search.node import Node

_BYTES_OF_PYTHON_OBJECTS = 600
_PUSHES_BETWEEN_SIZE_SAMPLES = 64


class NodeQueue:
    def __init__(self, max_bytes: float) -> None:
        self._max_bytes = max_bytes
        self._heap: list[tuple[float, int, Node]] = []
        # With the minimum bound of each entry and those below it.
        self._stack: list[tuple[float, Node]] = []
        self._push_counter = itertools.count()
        self._node_bytes = 0.0

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    def __iter__(self) -> Iterator[Node]:
        """Iterate from the newest node, so that `push` restores the order of equal bounds."""
        entries = sorted(self._heap, key=lambda entry: entry[1])
        return (entry[-1] for entry in (*reversed(self._stack), *entries))

    def push(self, nodes: Iterable[Node]) -> None:
        """Add `nodes`. Among equal bounds, and on the stack, the first of them is popped first."""
        for node in reversed(list(nodes)):
            serial = next(self._push_counter)
            is_packed = isinstance(node.node_data, bytes)
            if is_packed or (serial + 1) % _PUSHES_BETWEEN_SIZE_SAMPLES == 0:
                packed = node.node_data if is_packed else pickle.dumps(node.node_data)
                size = len(packed) + _BYTES_OF_PYTHON_OBJECTS
                self._node_bytes = 0.9 * (self._node_bytes or size) + 0.1 * size
            if len(self._heap) * self._node_bytes > self._max_bytes:
                self._stack.append((min(node.bound, self._get_stack_bound()), node))
            else:
                heapq.heappush(self._heap, (node.bound, -serial, node))

    def pop(self) -> Node:
        return self._stack.pop()[1] if self._stack else heapq.heappop(self._heap)[2]

    def pop_all(self) -> list[Node]:
        return [self.pop() for _ in range(len(self))]

    def get_bound(self) -> float:
        return min(self._heap[0][0] if self._heap else math.inf, self._get_stack_bound())

    def _get_stack_bound(self) -> float:
        return self._stack[-1][0] if self._stack else math.inf
