"""From an ExpressionGraph to a Problem."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_gqopt._model.arrays import Bools, Floats, Ints
from pyomo_gqopt._model.errors import ModelError, UnsupportedExpressionError
from pyomo_gqopt._model.expansion.expander import Expander
from pyomo_gqopt._model.expansion.root_expansion import Expansion, expand_roots, merge_expansions
from pyomo_gqopt._model.expansion.term_reader import TermReader
from pyomo_gqopt._model.expression_graph import ExpressionGraph, Singularity
from pyomo_gqopt._model.graph_builder import NodeKind
from pyomo_gqopt._model.matrices import compress_entries
from pyomo_gqopt._model.names import LazyNames
from pyomo_gqopt._model.operators.table import Op
from pyomo_gqopt._model.polling import PollCallback
from pyomo_gqopt._model.problem import Functions, Problem, RowProducts, Sos
from pyomo_gqopt._model.reference import Reference

# Roots that are expanded at different times share no columns. Beyond this ratio of auxiliary
# columns to those of the last full expansion, all roots are expanded again.
_MAX_COLUMN_GROWTH = 1.01


class Names(NamedTuple):
    objective: str
    rows: Sequence[str]
    variables: Sequence[str]

    def create_error(self, row: int, error: Exception) -> ModelError:
        """`row` is an index of a term table, which is −2 for the last constraint."""
        is_row = row + 1 >= -len(self.rows)
        name = f"Constraint {self.rows[row + 1]!r}" if is_row else f"Objective {self.objective!r}"
        cause = "has" if isinstance(error, UnsupportedExpressionError) else "cannot be evaluated:"
        return ModelError(f"{name} {cause} {error}.")


@dataclass
class ProblemBuilder:
    """Multiplies graphs out into quadratic rows and functions of one variable.

    Parameters
    ----------
    names, sos
        The rest of the model. Its variables and rows become the first columns and rows.
    errors
        The cause of each INVALID node. It is raised as a ModelError if a root depends on the node.
    for_solving
        Whether to add columns that preserve precision in big-M rows and large-offset factors,
        and to rewrite expressions that are 0/0 or overflow.
    """

    names: Names
    sos: Sequence[Sos]
    errors: Mapping[int, Exception]
    for_solving: bool
    _last: tuple[ExpressionGraph, Expansion, float] | None = None

    def build_problem(self, graph: ExpressionGraph, poll: PollCallback) -> Problem:
        """Return the Problem of `graph`. Only roots that differ from the last graph are expanded.

        Parameters
        ----------
        graph
            It may differ from the last one in its numbers and domains, but not in its operations.
        poll
            Called every few thousand terms. It may raise to stop the expansion.

        Returns
        -------
        Problem
            With `graph` as its reference.
        """
        reader, nodes = TermReader(graph), np.append(np.intc(graph.objective), graph.rows)
        terms, indices = reader.collect_plain_terms(nodes)
        sides = np.full((len(nodes) + 1, 2), (-math.inf, math.inf))  # indexed by row from the end
        sides[1:-1, 0], sides[1:-1, 1] = graph.row_lower, graph.row_upper
        singularities: list[Singularity] = []

        def expand_subset(
            indices: list[int], changed_nodes: Bools | None = None
        ) -> tuple[Expansion, bool]:
            if not indices:
                return Expansion(), True
            expander = Expander(graph, self.errors, poll, self.for_solving, changed_nodes)
            roots = {k - len(sides): (int(nodes[k]), *sides[k].tolist()) for k in indices}
            expansion = expand_roots(expander, roots, self.names.create_error, self.for_solving)
            singularities[:] = expander.singularities
            return expansion, expander.are_roots_independent()

        last, self._last, is_reusable = self._last, None, False
        if last and indices:
            old_graph, old, max_columns = last
            changed_nodes, is_changed = _find_changes(old_graph, graph, reader, nodes)
            changed_roots = np.compress(is_changed[indices], indices).tolist()
            new, is_reusable = expand_subset(changed_roots, changed_nodes)
            expansion = merge_expansions(old, ~is_changed, new, graph.variable_count)
            is_reusable &= len(expansion.columns) <= max_columns
        if not is_reusable:
            expansion, is_reusable = expand_subset(indices)
            max_columns = _MAX_COLUMN_GROWTH * len(expansion.columns)
        if is_reusable:
            self._last = graph, expansion, max_columns
        if indices:
            terms = np.concatenate([terms, expansion.terms])
            terms = terms[np.lexsort(terms.T[2::-1])]
        for row, limits in expansion.sides.items():
            sides[row] = limits
        problem = self._assemble_problem(graph, terms, expansion.columns, sides[1:-1])
        if singularities:
            graph = replace(graph, singularities=tuple(singularities))
        return problem.with_reference(Reference(graph, np.ones(graph.variable_count)))

    def build_unexpanded_problem(self, graph: ExpressionGraph) -> Problem:
        """Return a Problem with empty rows and no objective, for methods that read only `graph`.

        Without the expansion it is not known which quotients are 0/0, so all count as singular.
        """
        quotients = np.flatnonzero(graph.kinds == NodeKind.QUOTIENT)
        denominators = graph.first[graph.starts[quotients] + 1].tolist()
        singularities = map(Singularity, quotients.tolist(), zip(denominators))
        problem = Problem.build(
            np.zeros(graph.variable_count),
            A=sparse.csr_array((len(graph.rows), graph.variable_count)),
            lower=graph.lower,
            upper=graph.upper,
            integer=graph.integer,
            sos=tuple(self.sos),
            sense=graph.sense,
            variable_names=self.names.variables,
            row_names=self.names.rows,
        )
        graph = replace(graph, singularities=tuple(singularities))
        return problem.with_reference(Reference(graph, np.ones(graph.variable_count)))

    def _assemble_problem(
        self, graph: ExpressionGraph, terms: Floats, columns: Any, sides: Floats
    ) -> Problem:
        """`terms` are sorted and distinct, and `columns` are the auxiliary ones."""
        row_count, variable_count = len(sides), graph.variable_count
        (keys, first, second), values = terms.T[:3].astype(int, "C"), terms[:, 3]
        for term in np.flatnonzero(~np.isfinite(values))[:1]:
            key, kind = keys[term], "constant" if second[term] < 0 else "coefficient"
            raise self.names.create_error(
                key if key < 0 else columns["root"][key - variable_count],
                UnsupportedExpressionError(f"a {kind} that is NaN or infinite"),
            )
        operands, n = columns["operands"], variable_count + len(columns)
        auxiliaries, is_lifted = np.arange(variable_count, n), operands[:, 1] >= 0
        is_call = (operands[:, 0] >= 0) & ~is_lifted
        defined = auxiliaries[~is_call]
        # With functions, the products' rows are listed like all other definitions.
        is_lifted &= not is_call.any()
        m = row_count + len(defined)
        row_keys = np.concatenate([np.arange(-row_count - 1, -1), defined])
        rows = np.asarray(row_keys.searchsorted(keys, "right")) - 1
        constants = np.bincount(rows + 1, values * (second < 0), m + 1)
        sides = np.concatenate([sides, np.zeros((len(defined), 2))]) - constants[1:, None]
        is_product, in_rows = (first >= 0) & (values != 0), rows >= 0
        is_linear = (first < 0) & (second >= 0)
        c, A, B = is_linear & ~in_rows, is_linear & in_rows, is_product & in_rows
        Q = is_product & ~in_rows
        pairs, halves = np.array([first[Q], second[Q]]), graph.sense * values[Q] / 2
        return Problem(
            Q=_build_matrix(pairs.ravel(), pairs[::-1].ravel(), np.append(halves, halves), (n, n)),
            c=graph.sense * np.bincount(second[c], values[c], n) + 0.0,
            constant=graph.sense * float(constants[0]) + 0.0,
            A=_build_matrix(rows[A], second[A], values[A], (m, n)),
            products=RowProducts(rows[B], first[B], second[B], values[B]),
            row_lower=sides[:, 0].copy(),
            row_upper=sides[:, 1].copy(),
            lower=np.concatenate([graph.lower, columns["lower"]]),
            upper=np.concatenate([graph.upper, columns["upper"]]),
            integer=np.concatenate([graph.integer, columns["integer"]]),
            sos=tuple(self.sos),
            lifted=np.column_stack([auxiliaries, operands])[is_lifted],
            factors=np.column_stack([defined, np.arange(row_count, m)])[~is_lifted[~is_call]],
            functions=Functions.build(
                auxiliaries[is_call], operands[is_call, 0], columns["call"][is_call]
            ),
            sense=graph.sense,
            variable_names=_build_variable_names(self.names.variables, columns),
            row_names=_build_row_names(self.names.rows, m),
        )


def _find_changes(
    old: ExpressionGraph, new: ExpressionGraph, reader: TermReader, roots: Ints
) -> tuple[Bools, Bools]:
    """Return the masks of the nodes and of the `roots` that depend on a changed number."""
    mask = old.parameters != new.parameters
    mask[: new.variable_count] = (
        (old.lower != new.lower) | (old.upper != new.upper) | (old.integer != new.integer)
    )
    terms = np.flatnonzero(old.coefficients != new.coefficients)
    mask[new.starts.searchsorted(terms, "right") - 1] = True
    reader.mark_users(mask.view(np.uint8))
    root_mask = mask[roots]
    root_mask[1:] |= (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
    return mask, root_mask


def _build_matrix(*entries: Any) -> sparse.csr_array:
    return compress_entries(*entries).to_csr()


def _build_variable_names(names: Sequence[str], columns: Any) -> Sequence[str]:
    def format_name(column: int) -> str:
        if column < len(names):
            return names[column]
        record = columns[column - len(names)]
        first, second = record["operands"]
        if second >= 0:
            return f"{format_name(first)}*{format_name(second)}"
        if first < 0:
            return f"(factor {column})"
        argument = names[first] if first < len(names) else "..."
        return f"{Op(record['call']['op']).name.lower()}({argument})"

    return LazyNames(len(names) + len(columns), format_name) if len(columns) else names


def _build_row_names(names: Sequence[str], row_count: int) -> LazyNames:
    return LazyNames(
        row_count, lambda row: names[row] if row < len(names) else f"(auxiliary row {row})"
    )
