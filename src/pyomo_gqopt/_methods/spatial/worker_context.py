"""Creates and connects the components of one worker."""

from functools import cached_property

import numpy as np

from pyomo_gqopt._analysis.indicators import find_bound_optimal_variables
from pyomo_gqopt._methods.spatial.audit import Audit
from pyomo_gqopt._methods.spatial.loop import NodeLoop
from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._numerics.simplex.model import LpEngine
from pyomo_gqopt._numerics.simplex.simplex import Simplex
from pyomo_gqopt._plugins.branching.brancher import Brancher
from pyomo_gqopt._plugins.branching.candidates import Candidates
from pyomo_gqopt._plugins.heuristics.base import Heuristic
from pyomo_gqopt._plugins.heuristics.incumbents import IncumbentHandler
from pyomo_gqopt._plugins.heuristics.solution_finder import SolutionFinder
from pyomo_gqopt._plugins.propagators.duals import DualProofs
from pyomo_gqopt._plugins.registry import HEURISTICS, PROPAGATORS, SEPARATORS, create_plugins
from pyomo_gqopt._plugins.separators.envelopes import Envelopes, PoolSeparator
from pyomo_gqopt._plugins.separators.selection import CutSelector
from pyomo_gqopt._relaxation.domain import Domain
from pyomo_gqopt._relaxation.formulation import Formulation
from pyomo_gqopt._relaxation.lp_relaxation import Relaxation
from pyomo_gqopt._relaxation.reformulation.lifting import LiftedProblem
from pyomo_gqopt._relaxation.rows import NodeRows
from pyomo_gqopt._search.context import SolveContext
from pyomo_gqopt._search.pseudocosts import create_pseudocost_table
from pyomo_gqopt._search.work_counter import WorkCounter
from pyomo_gqopt._subsolvers.lp.engine import ExternalEngine, HybridEngine

_MIN_HYBRID_WIDTH = 2000


class WorkerContext:
    """The components of one worker.

    `pseudocosts` holds the tables for integers and for factors, which all threads use.
    """

    def __init__(
        self,
        lifted: LiftedProblem,
        box: Floats,
        context: SolveContext,
        pseudocosts: tuple[Floats, ...] = (),
        seed: int = 0,
        finder_class: type[SolutionFinder] = SolutionFinder,
        uses_separators: bool = True,
    ) -> None:
        self.lifted, self.seed, self.root_node_data = lifted, seed, b""
        self.pseudocosts = pseudocosts or tuple(
            create_pseudocost_table(lifted.factors) for _ in range(2)
        )
        self.work_counter = work_counter = WorkCounter(lifted.step)
        work_counter.attach_context(context)
        self.formulation = Formulation(lifted)
        self.domain = Domain(self.formulation, lifted.sums, box, work_counter)
        self.rows = NodeRows(self.domain, lifted)
        callbacks = lambda: work_counter.context.should_stop(), work_counter.record_error
        external_engine = ExternalEngine(self.rows.lp, context.options.subsolver, *callbacks)
        engine: LpEngine = external_engine
        if context.options.subsolver == "auto":
            engine = Simplex(self.rows.lp)
            if lifted.width >= _MIN_HYBRID_WIDTH:
                engine = HybridEngine(engine, *callbacks)
        self.relaxation = Relaxation(self.rows, engine, external_engine, lifted.row_tolerances)
        self.envelopes = Envelopes(self.relaxation, lifted.cones, lifted.delays)
        self.pool = PoolSeparator(self.relaxation)
        self.selector = CutSelector(self.relaxation)
        self.proofs = DualProofs(self.relaxation)
        self.candidates = candidates = Candidates(self.relaxation, lifted.problem.priorities)
        # Branching to the bounds retains only one optimum, which is invalid for a solution pool or
        # a debug solution.
        is_optimal_at_bound = find_bound_optimal_variables(lifted.problem) & (
            context.known_solution is None and not context.keeps_pool
        )
        sets = lifted.sos.get_arrays()
        self.brancher = Brancher(
            candidates, self.proofs, self.pseudocosts, sets, is_optimal_at_bound
        )
        self.finder = finder_class(lifted, self.formulation, work_counter, self.envelopes)
        self.incumbents = IncumbentHandler(candidates, self.finder, context.heuristics)
        self.audit = None
        if context.known_solution is not None:
            self.audit = Audit(lifted, self.domain, self.rows, work_counter)
        self.separators = create_plugins(SEPARATORS, self) if uses_separators else []
        self.propagators = create_plugins(PROPAGATORS, self)
        self.loop = NodeLoop(self)
        work_counter.background_callback = self.run_heuristics if context.heuristics else None

    def add_root_bounds(self, columns: Ints, bounds: Floats) -> bool:
        """Add each new bound as a row that the domain keeps. Return whether there was one."""
        signs = np.array([[-1.0], [1.0]])
        side, index = np.nonzero(signs * bounds < signs * self.domain.box[:, columns])
        sides, starts = (signs * bounds)[side, index], np.arange(len(side) + 1)
        self.domain.import_rows(
            starts, columns[index], signs[side, 0], sides, 0 * sides, permanent=True
        )
        return bool(len(sides))

    def run_heuristics(self, uses_lp: bool = False) -> None:
        for heuristic in () if self.finder.is_busy else self._heuristics:
            if heuristic.uses_lp == uses_lp:
                heuristic.run_slice()

    @cached_property
    def _heuristics(self) -> list[Heuristic]:
        return create_plugins(HEURISTICS, self)
