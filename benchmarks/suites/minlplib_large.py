"""Every second one of MINLPLib's sampled models of over 1,000 variables."""

import math

from benchmarks.harness import Table, create_library_tables
from benchmarks.harness.results import TOLERANCE
from benchmarks.harness.tables import format_gap, list_peers, select_accepted

THREADS, SUPPORTS_JOBS = 1, True
BOUND_TOLERANCE, GAP_FACTOR, GAP_MARGIN = 0.1, 2, 0.01


def run(bench):
    tables = create_library_tables(bench, ["minlplib_large"], ["SCIP"], stride=2)
    if tables:
        tables.insert(1, _create_bound_table(bench.comparisons))
    return tables


def _has_near_bound(result, comparison):
    """Return whether the bound is within `BOUND_TOLERANCE` of the best known value."""
    best = comparison.published.value
    if result.proved or result.bound is None or isinstance(best, str):
        return result.proved
    return result.status != "wrong" and (
        abs(best - result.bound) <= max(BOUND_TOLERANCE * abs(best), TOLERANCE)
    )


def _create_bound_table(comparisons):
    count = sum(_has_near_bound(each.gqbnb, each) for each in comparisons)
    headline = (
        f"gqbnb's bound is within {BOUND_TOLERANCE:.0%} of the best known value on {count} "
        f"({count / len(comparisons):.0%})."
    )
    rows = []
    for peer in list_peers(comparisons):
        accepted = select_accepted(peer, comparisons)
        count = sum(_has_near_bound(each.peers[peer], each) for each in accepted)
        headline += f" {peer}: {count}."
        for each in accepted:
            gap, peer_gap = (0.0 if r.proved else r.gap for r in (each.gqbnb, each.peers[peer]))
            if each.peers[peer].status != "wrong" and gap > GAP_FACTOR * peer_gap + GAP_MARGIN:
                cell = format_gap(gap) if gap < math.inf else "no solution or no bound"
                rows.append([each.name, cell, peer, format_gap(peer_gap)])
    method = (
        f"The table lists the models on which gqbnb's gap is above {GAP_FACTOR} times a peer's "
        f"plus {GAP_MARGIN:.0%}."
    )
    columns = ["Model", "gqbnb's gap", "Peer", "Its gap"]
    return Table("Bounds", method, columns, rows, headline=headline)
