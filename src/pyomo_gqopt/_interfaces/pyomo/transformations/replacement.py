"""Shared by the transformations: expressions, and replacing the objective by a block."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Var, quicksum
from scipy import sparse

from pyomo_gqopt._interfaces.pyomo.extraction.extractor import ExtractedModel, extract_model
from pyomo_gqopt._methods.selected_method import NotApplicableError
from pyomo_gqopt._model.arrays import Floats
from pyomo_gqopt._model.errors import ModelError


class _Record(NamedTuple):
    """Stored on a transformation's block, so that clones and pickles of the model have it too."""

    original_objective: Any
    component_names: frozenset[str]


def replace_objective(model: Any, name: str, build_block: Callable[[ExtractedModel], Any]) -> None:
    """Add the block `gqopt_<name>`, which has an `objective`, and deactivate the original.

    `build_block` gets the model without earlier transformations, since their blocks hold old
    parameters and bounds. After an error the model is unchanged.
    """
    earlier_blocks = _find_earlier_blocks(model)
    with _undo_transformations(earlier_blocks):
        extracted = extract_model(model)
        for block in earlier_blocks:
            _require_removable(block, extracted, name)
        if extracted.objective is None or not extracted.problem.n:
            raise ModelError(f"gqopt.{name} needs an active objective with free variables.")
        try:
            block = build_block(extracted)
        except NotApplicableError as error:
            raise ModelError(f"gqopt.{name} is not applicable: {error}.") from None
    block._gqopt_record = _Record(extracted.objective, frozenset(block.component_map()))
    model.add_component(unique_component_name(model, f"gqopt_{name}"), block)
    extracted.objective.deactivate()


def build_quadratic_expression(Q: Any, x: list[Any]) -> Any:
    """Return x'Qx with one term per pair of variables. Q may be dense or sparse."""
    triangle = sparse.coo_array(sparse.triu(Q) + sparse.triu(Q.T, 1))
    terms = zip(triangle.row.tolist(), triangle.col.tolist(), triangle.data.tolist(), strict=True)
    return quicksum(value * x[i] * x[j] for i, j, value in terms)


def build_linear_expression(coefficients: Floats, x: list[Any]) -> Any:
    """Return coefficients·x. Zero terms are included, so that every variable stays in the model."""
    return quicksum(a * variable for a, variable in zip(coefficients.tolist(), x, strict=True))


def _find_earlier_blocks(model: Any) -> list[Any]:
    return [
        block
        for parent in model.block_data_objects(active=True)
        for block in parent.component_objects(Block, descend_into=False)
        if hasattr(block, "_gqopt_record")
    ]


@contextlib.contextmanager
def _undo_transformations(blocks: list[Any]) -> Iterator[None]:
    """Deactivate `blocks`, and delete them on success.

    An original objective is activated only if its replacement is the active one.
    """
    active_blocks = [block for block in blocks if block.active]
    originals = [
        original
        for block in active_blocks
        if getattr(block.component("objective"), "active", False)
        and not (original := block._gqopt_record.original_objective).active
    ]
    for block in active_blocks:
        block.deactivate()
    for objective in originals:
        objective.activate()
    try:
        yield
    except BaseException:
        for objective in originals:
            objective.deactivate()
        for block in active_blocks:
            block.activate()
        raise
    for block in blocks:
        block.parent_block().del_component(block)


def _require_removable(block: Any, extracted: ExtractedModel, name: str) -> None:
    prefix = f"gqopt.{name} must remove the block {block.name!r} of an earlier transformation, but"
    if added := set(block.component_map()) - block._gqopt_record.component_names:
        raise ModelError(f"{prefix} {min(added)!r} was added to it.")
    variable_ids = {id(variable) for variable in block.component_data_objects(Var)}
    for variable in extracted.variables:
        if id(variable) in variable_ids:
            raise ModelError(f"{prefix} the model uses its variable {variable.name!r}.")
