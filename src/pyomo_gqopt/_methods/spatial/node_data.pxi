# The bytes of an open node. In order:
#
# 1. its History;
# 2. a list of the bounds that differ from the root's, which are already propagated;
# 3. a list of the bounds that the branching adds;
# 4. the warm start, which `NodeRows.save_state` writes. A compacted node ends before it.
#
# A list has a column, a lower and an upper bound for each entry, and ends with the column −1.

cimport cython
from libcpp.string cimport string
from libcpp.vector cimport vector

from pyomo_gqopt._plugins.branching.brancher cimport Observation
from pyomo_gqopt._relaxation.domain cimport Bounds, Domain
from pyomo_gqopt._relaxation.packing cimport pack, pack_int, unpack, unpack_int
from pyomo_gqopt._relaxation.rows cimport NodeRows


cdef struct History:
    double parent_bound
    Observation observation
    int depth
    int fallback_count  # ancestors branched without a violated term, or with a gap below RESOLUTION


@cython.final
@cython.internal
cdef class NodeReader:
    """Holds parts 1 to 3 of the last node that it has read."""

    cdef History history
    cdef vector[Bounds] propagated, branched

    cdef const char *read_node(self, const char *cursor) noexcept nogil:
        """Return the start of the warm start."""
        unpack(&cursor, &self.history, sizeof(History))
        _unpack_bounds(&cursor, self.propagated)
        _unpack_bounds(&cursor, self.branched)
        return cursor


@cython.final
@cython.internal
cdef class NodePacker:
    """Converts between node data and the state of `rows` and their domain."""

    cdef Domain _domain
    cdef NodeRows _rows
    cdef NodeReader _reader
    cdef vector[Bounds] _propagated
    cdef string _warm_start

    def __init__(self, NodeRows rows):
        self._domain, self._rows, self._reader = rows.domain, rows, NodeReader()

    cdef void save_parent(self) noexcept nogil:
        """Save the data common to all children. Product bounds are implied by the factor bounds."""
        cdef int j
        cdef Bounds bounds
        self._propagated.clear()
        for j in range(self._domain.formulation.factors):
            bounds = Bounds(j, self._domain.lower[j], self._domain.upper[j])
            if bounds.lower != self._domain.root_lower[j] or (
                bounds.upper != self._domain.root_upper[j]
            ):
                self._propagated.push_back(bounds)
        self._warm_start.clear()
        self._rows.save_state(self._warm_start)

    cdef string pack_child(self, History history, const vector[Bounds] &branched) noexcept nogil:
        """Return the data of a child of the saved parent."""
        cdef string node_data
        cdef size_t bound_count = self._propagated.size() + branched.size() + 2
        node_data.reserve(sizeof(History) + sizeof(Bounds) * bound_count + self._warm_start.size())
        pack(node_data, &history, sizeof(History))
        _pack_bounds(node_data, self._propagated)
        _pack_bounds(node_data, branched)
        node_data.append(self._warm_start)
        return node_data

    cdef History load_node(self, const string &node_data) noexcept nogil:
        """Set the domain and the rows to those of a node that is not compacted."""
        cdef const char *cursor = self._reader.read_node(node_data.data())
        cdef Bounds bounds
        self._domain.backtrack(0)
        for bounds in self._reader.propagated:
            self._domain.intersect_bounds(bounds.column, bounds.lower, bounds.upper)
        self._domain.assume_propagated()
        for bounds in self._reader.branched:
            self._domain.intersect_bounds(bounds.column, bounds.lower, bounds.upper)
        self._rows.restore_state(&cursor)
        return self._reader.history


def restrict_to_nodes(double[:, :, ::1] boxes, list nodes):
    """Intersect each box, which has the first columns of z, with the bounds of its node."""
    cdef NodeReader reader = NodeReader()
    cdef Py_ssize_t k
    for k in range(len(nodes)):
        reader.read_node(nodes[k])
        _restrict_box(&boxes[k, 0, 0], boxes.shape[2], reader.propagated)
        _restrict_box(&boxes[k, 0, 0], boxes.shape[2], reader.branched)


def find_warm_starts(list nodes):
    """Return for each node the index in its data at which the warm start begins."""
    cdef NodeReader reader = NodeReader()
    return [reader.read_node(node_data) - <const char *>node_data for node_data in nodes]


cdef void _restrict_box(double *box, int width, vector[Bounds] &changes) noexcept:
    """`box` has `width` lower bounds, then as many upper bounds."""
    cdef Bounds bounds
    for bounds in changes:
        if bounds.column < width:
            box[bounds.column] = max(box[bounds.column], bounds.lower)
            box[width + bounds.column] = min(box[width + bounds.column], bounds.upper)


cdef void _pack_bounds(string &packed, const vector[Bounds] &changes) noexcept nogil:
    cdef size_t index
    for index in range(changes.size()):
        pack_int(packed, changes[index].column)
        pack(packed, &changes[index].lower, sizeof(double))
        pack(packed, &changes[index].upper, sizeof(double))
    pack_int(packed, -1)


cdef void _unpack_bounds(const char **cursor, vector[Bounds] &changes) noexcept nogil:
    cdef Bounds bounds = Bounds(unpack_int(cursor), 0.0, 0.0)
    changes.clear()
    while bounds.column >= 0:
        unpack(cursor, &bounds.lower, sizeof(double))
        unpack(cursor, &bounds.upper, sizeof(double))
        changes.push_back(bounds)
        bounds.column = unpack_int(cursor)
