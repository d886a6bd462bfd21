"""Records the LPs that a spatial search solves, each with its starting basis."""

from unittest import mock

from pyomo_gqopt import read_model
from pyomo_gqopt._interfaces.pyomo.extraction.extractor import extract_model
from pyomo_gqopt._methods.pipeline import solve_problem
from pyomo_gqopt._model.options import Options
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._subsolvers.lp import solvers
from pyomo_gqopt._subsolvers.lp.highs import HighsLp
from pyomo_gqopt._subsolvers.lp.interface import LpStatus


class _RecordingLp(HighsLp):
    def __init__(self, records):
        super().__init__()
        self._records = records

    def load(self, program, basis=None):
        self._record = program, basis
        super().load(program, basis)

    def solve(self, should_stop):
        solution = super().solve(should_stop)
        if solution.status is LpStatus.OPTIMAL:
            self._records.append(self._record)
        return solution


def record_lps(path, time_limit):
    """Return (program, basis) for each LP that HiGHS solves to optimality within `time_limit`."""
    problem, records = extract_model(read_model(path), for_solving=True).problem, []
    context = SolveContext(
        Options(time_limit=time_limit, threads=1, method="spatial", subsolver="highs")
    )
    context.heuristics = False
    with mock.patch.object(solvers, "create_lp_solver", lambda _: _RecordingLp(records)):
        solve_problem(problem, context)
    return records
