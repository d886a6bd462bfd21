cimport cython
from libcpp.pair cimport pair
from libcpp.vector cimport vector

from pyomo_gqopt._search.work_counter cimport Component
from pyomo_gqopt._relaxation.formulation cimport Formulation
from pyomo_gqopt._relaxation.domain cimport Domain
from pyomo_gqopt._relaxation.lp_relaxation cimport Relaxation
from pyomo_gqopt._relaxation.rows cimport CutPool, NodeRows
from pyomo_gqopt._numerics.simplex.model cimport LpModel


@cython.final
cdef class DelayCuts:
    cdef NodeRows _rows
    cdef const int[::1] _group_starts, _variables, _indicators, _load_columns
    cdef const double[::1] _load_weights
    cdef const double[:, ::1] _parameters
    cdef vector[pair[double, double]] _tangents

    cdef void separate(self, const double *z, double tolerance) noexcept nogil
    cdef double _compute_tangent(self, int delay, double t, const double *z) noexcept nogil


@cython.final
cdef class Envelopes(Component):
    cdef Relaxation relaxation
    cdef Formulation formulation
    cdef Domain domain
    cdef NodeRows rows
    cdef LpModel lp
    cdef DelayCuts delay_cuts
    cdef const int[::1] cone_starts, cone_columns
    cdef const double[::1] cone_weights, cone_shifts

    cdef int separate(self) noexcept nogil
    cdef void _separate_functions(self, const double *z, double tolerance) noexcept nogil
    cdef void _separate_mccormick(self, int k, const double *z) noexcept nogil
    cdef void _separate_tangent(self, int k, const double *z, double tolerance) noexcept nogil
    cdef void _separate_cone(self, int cone, const double *z, double tolerance) noexcept nogil


@cython.final
cdef class PoolSeparator(Component):
    cdef Relaxation relaxation
    cdef NodeRows rows
    cdef CutPool pool
    cdef readonly int violated_lazy_rows
    cdef vector[pair[double, int]] _violated

    cdef int separate(self) noexcept nogil
    cdef int _add_most_violated(self, int first, int last, size_t max_cuts) noexcept nogil
