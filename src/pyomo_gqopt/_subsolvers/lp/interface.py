"""The interface of warm-started LP subsolvers. Results are unverified: see safe_bound."""

import enum
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.polling import StopCallback

AT_LOWER, BASIC, AT_UPPER = 0, 1, 2
TOLERANCE = 1e-9


class Rows(NamedTuple):
    """lower ≤ Ax ≤ upper, with A in compressed rows: int32 indices, no column twice in a row."""

    starts: Ints
    columns: Ints
    values: Floats
    lower: Floats
    upper: Floats

    def to_matrix(self, width: int) -> sparse.csr_array:
        arrays = (self.values, self.columns, self.starts)
        return sparse.csr_array(arrays, shape=(len(self.lower), width), copy=True)

    def select_rows(self, mask: Bools) -> "Rows":
        lengths = np.diff(self.starts)
        entries = np.repeat(mask, lengths)
        starts = np.r_[0, np.cumsum(lengths[mask])].astype(np.int32)
        sides = self.lower[mask], self.upper[mask]
        return Rows(starts, self.columns[entries], self.values[entries], *sides)


class LinearProgram(NamedTuple):
    """min cost'x over the rows and lower ≤ x ≤ upper. Scale the cost to about 1."""

    cost: Floats
    lower: Floats
    upper: Floats
    rows: Rows


class LpStatus(enum.Enum):
    """The values are those of the compiled LpStatus."""

    OPTIMAL = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    UNFINISHED = enum.auto()
    FAILED = enum.auto()


class LpSolution(NamedTuple):
    """`duals` are d(objective)/d(side) of the rows or, if infeasible, a ray of such multipliers."""

    status: LpStatus
    x: Floats = np.empty(0)
    duals: Floats = np.empty(0)
    iterations: int = 0


class LpSolver(Protocol):
    """An external simplex solver that holds one program at a time."""

    def load(self, program: LinearProgram, basis: Ints | None = None) -> None:
        """Replace the program.

        Parameters
        ----------
        program : LinearProgram
            The LP for the next `solve`.
        basis : array of int8, optional
            The starting basis: a status for each column, then for each row.
        """

    def solve(self, should_stop: StopCallback) -> LpSolution:
        """Solve the loaded program.

        Parameters
        ----------
        should_stop : callable
            Polled between slices of iterations.

        Returns
        -------
        LpSolution
            UNFINISHED, within a fraction of a second, once `should_stop()` is true.
        """

    def get_basis(self) -> Ints | None:
        """Read the basis of the last solve.

        Returns
        -------
        array of int8 or None
            The statuses in the order of `load`, or None if there is no basis.
        """


def compute_iteration_slice(size: int) -> int:
    """Return an iteration count that takes well under 1 s. `size` is rows + columns + nonzeros."""
    return max(50, min(5000, 20_000_000 // (size + 1)))
