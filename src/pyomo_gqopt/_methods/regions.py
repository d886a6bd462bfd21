"""Converts open nodes to boxes in the variables as written, and groups those into subproblems."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyomo_gqopt._model.arrays import Floats, Ints
from pyomo_gqopt._presolve.postsolve import SubstitutedColumns
from pyomo_gqopt._search.checkpoint_file import OpenNodes

_MAX_REGIONS, _MAX_SPLIT_VARIABLES = 32, 64
_MARGIN = 1e-10  # relative; it covers the rounding error of mapping a bound
_BATCH_ENTRIES = 20_000


class Subdomain(NamedTuple):
    """A box of the variables as written. It holds no required solution below `bound`."""

    bound: float
    box: Floats


def export_nodes(
    search: Any,
    bounds: Floats,
    nodes: list[Any],
    columns: SubstitutedColumns,
    box: Floats,
    root_box: Floats,
) -> list[OpenNodes]:
    """Enclose each node in a box within `box`. `columns` maps the variables of `search`."""
    source, scale, offset = columns
    is_mapped, batches = source >= 0, []
    if not (hasattr(search, "compute_node_boxes") and is_mapped.any()):
        return [export_regions([Subdomain(bound, box) for bound in np.sort(bounds)[:1]], root_box)]
    size = 1 + _BATCH_ENTRIES // len(source)
    for batch in (slice(start, start + size) for start in range(0, len(nodes), size)):
        with np.errstate(invalid="ignore"):
            mapped = scale * search.compute_node_boxes(nodes[batch])[:, :, source]
            boxes = np.where(scale < 0, mapped[:, ::-1], mapped)
            boxes += offset + _MARGIN * (np.abs(boxes) + np.abs(offset)) * [[-1], [1]]
        boxes = np.where(is_mapped, boxes, box).clip(*box)
        batches.append(_compress_boxes(bounds[batch], boxes, root_box))
    return batches


def export_regions(regions: Sequence[Subdomain], root_box: Floats) -> OpenNodes:
    boxes = np.array([region.box for region in regions]).reshape(len(regions), *root_box.shape)
    return _compress_boxes(np.array([region.bound for region in regions]), boxes, root_box)


def concatenate_nodes(batches: Sequence[OpenNodes]) -> OpenNodes:
    empty = OpenNodes(np.empty(0), np.zeros(1, int), np.empty(0, np.intc), np.empty((0, 2)))
    bounds, starts, variables, ranges = zip(empty, *batches, strict=True)
    lengths = np.concatenate([[0], *map(np.diff, starts)]).astype(np.int64)
    return OpenNodes(np.hstack(bounds), lengths.cumsum(), np.hstack(variables), np.vstack(ranges))


def group_nodes(nodes: OpenNodes, box: Floats, cutoff: float) -> list[Subdomain]:
    """Cover the nodes below `cutoff` by a few disjoint boxes within `box`, lowest bound first."""
    owners = np.arange(len(nodes.bounds)).repeat(np.diff(nodes.starts))
    counts = np.bincount(nodes.variables, minlength=box.shape[1])
    variables = np.argsort(-counts, kind="stable")[:_MAX_SPLIT_VARIABLES]
    index_map = np.full(len(counts), -1)
    index_map[variables] = np.arange(len(variables))
    boxes = np.tile(box[:, variables], (len(nodes.bounds), 1, 1))
    indices = index_map[nodes.variables]
    boxes[owners[indices >= 0], :, indices[indices >= 0]] = nodes.ranges[indices >= 0]
    pending, groups = [np.flatnonzero(nodes.bounds < cutoff)], list[Ints]()
    while pending:
        group = pending.pop(0)
        halves = _split_group(boxes, group) if len(pending) + len(groups) + 1 < _MAX_REGIONS else []
        pending += halves
        groups += [group] if len(group) and not halves else []
    regions = [Subdomain(nodes.bounds[group].min(), box.copy()) for group in groups]
    for region, group in zip(regions, groups, strict=True):
        region.box[:, variables] = boxes[group, 0].min(axis=0), boxes[group, 1].max(axis=0)
    return sorted(regions, key=lambda region: region.bound)


def _split_group(boxes: Floats, group: Ints) -> list[Ints]:
    """Return the most even two halves that a value of one variable separates, if there are any."""
    if len(group) < 2:
        return []
    order = boxes[group, 0].argsort(axis=0, kind="stable")
    lower, upper = (np.take_along_axis(boxes[group, side], order, 0) for side in (0, 1))
    left_upper, right_lower = np.maximum.accumulate(upper)[:-1], lower[1:]
    tolerance = 10 * _MARGIN * np.nan_to_num(np.abs(right_lower), posinf=0.0)
    is_gap = (left_upper <= right_lower + tolerance) & (right_lower > lower[0] + tolerance)
    sizes = np.arange(1, len(group))
    scores = is_gap * np.minimum(sizes, sizes[::-1])[:, None]
    index, variable = np.unravel_index(scores.argmax(), scores.shape)
    return np.split(group[order[:, variable]], [index + 1]) if scores.any() else []


def _compress_boxes(bounds: Floats, boxes: Floats, root_box: Floats) -> OpenNodes:
    """Omit the ranges that equal those of `root_box`."""
    owners, variables = (boxes != root_box).any(axis=1).nonzero()
    starts = owners.searchsorted(np.arange(len(bounds) + 1))
    return OpenNodes(bounds, starts, variables.astype(np.intc), boxes[owners, :, variables])
