"""The tables of a public set on which every solver has the same time limit."""

import math
from collections.abc import Iterable, Sequence
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.harness.bench import Bench
from benchmarks.harness.results import Result
from benchmarks.harness.tables import (
    Comparison,
    Table,
    count_wins,
    create_comparison_table,
    format_seconds,
    list_peers,
    select_accepted,
)

TIME_LIMIT = 10
SHIFT = 0.1
NEAR_TOLERANCE = 0.01


class Score(NamedTuple):
    model_count: int
    proved: int
    seconds: float  # the shifted geometric mean
    feasible_fraction: float  # like `near_fraction`, relative to the feasible models
    near_fraction: float
    wrong_count: int


def create_library_tables(
    bench: Bench, libraries: Sequence[str], peers: Sequence[str], stride: int = 1
) -> list[Table]:
    comparisons = bench.compare_files(bench.list_instances(*libraries)[::stride], TIME_LIMIT, peers)
    if not comparisons:
        return []
    instance_table = create_comparison_table("Each model", "", comparisons)._replace(headline="")
    return [
        _create_totals_table(comparisons, bench.cap_time_limit(TIME_LIMIT)),
        _create_pairwise_table(comparisons),
        instance_table,
    ]


def compute_score(solver: str, comparisons: Sequence[Comparison], limit: float) -> Score:
    """A wrong result counts as having no solution."""
    results = [(_get_result(solver, comparison), comparison) for comparison in comparisons]
    feasible = [
        (result, comparison)
        for result, comparison in results
        if comparison.published.value != "infeasible"
    ]
    values = [
        (result.value, comparison) for result, comparison in feasible if result.status != "wrong"
    ]
    near = sum(
        comparison.published.is_near(value, NEAR_TOLERANCE, comparison.sense)
        for value, comparison in values
    )
    return Score(
        len(results),
        sum(result.proved for result, _ in results),
        compute_mean_seconds((result for result, _ in results), limit),
        sum(value is not None for value, _ in values) / max(len(feasible), 1),
        near / max(len(feasible), 1),
        sum(result.status == "wrong" for result, _ in results),
    )


def compute_mean_seconds(results: Iterable[Result], limit: float) -> float:
    """The shifted geometric mean, with `limit` as the time of a run without a proof."""
    times = [min(result.seconds, limit) if result.proved else limit for result in results]
    return geometric_mean(seconds + SHIFT for seconds in times) - SHIFT


def _get_result(solver: str, comparison: Comparison) -> Result:
    return comparison.gqbnb if solver == "gqbnb" else comparison.peers[solver]


def _create_totals_table(comparisons: Sequence[Comparison], limit: float) -> Table:
    total_score = compute_score("gqbnb", comparisons, limit)
    rows = [("gqbnb", total_score)]
    headline = (
        f"Of {total_score.model_count} models, gqbnb proves {total_score.proved} within {limit:g} "
        f"s, with a mean time of {format_seconds(total_score.seconds)}; it has a solution on "
        f"{total_score.feasible_fraction:.0%}, and one within {NEAR_TOLERANCE:.0%} on "
        f"{total_score.near_fraction:.0%}."
    )
    for peer in list_peers(comparisons):
        if not (accepted := select_accepted(peer, comparisons)):
            continue
        peer_score, gqbnb_score = (
            compute_score(solver, accepted, limit) for solver in (peer, "gqbnb")
        )
        rows.append((peer, peer_score))
        headline += f" {peer}: {peer_score.proved} and {format_seconds(peer_score.seconds)}"
        if len(accepted) < len(comparisons):
            rows.append((f"gqbnb, on {peer}'s models", gqbnb_score))
            headline += (
                f" on the {len(accepted)} that its licence takes (gqbnb: {gqbnb_score.proved} and "
                f"{format_seconds(gqbnb_score.seconds)})"
            )
        win_count, loss_count = count_wins(peer, accepted)
        headline += f", first on {loss_count} and second on {win_count}."
    return Table(
        "Totals",
        f"Each solver has {limit:g} s a model, and gqbnb chooses its own method. The mean time is "
        f"geometric and shifted by {SHIFT} s, with the full limit for a model without a proof. "
        "Percentages are of the feasible models, and solutions are compared with the best "
        "published one.",
        [
            "Solver",
            "Models",
            "Proved",
            "Mean time",
            "With a solution",
            f"Within {NEAR_TOLERANCE:.0%}",
            "Wrong",
        ],
        [
            [name, models, proved, format_seconds(seconds), f"{feasible:.1%}", f"{near:.1%}", wrong]
            for name, (models, proved, seconds, feasible, near, wrong) in rows
        ],
        headline=headline,
    )


def _create_pairwise_table(comparisons: Sequence[Comparison]) -> Table:
    rows = []
    for peer in list_peers(comparisons):
        pairs = [
            (comparison.gqbnb, comparison.peers[peer])
            for comparison in select_accepted(peer, comparisons)
        ]
        time_ratios = [
            gqbnb_result.seconds / peer_result.seconds
            for gqbnb_result, peer_result in pairs
            if gqbnb_result.proved and peer_result.proved
        ]
        gaps = [(_get_gap(a), _get_gap(b)) for a, b in pairs if not (a.proved or b.proved)]
        rows.append(
            [
                peer,
                len(comparisons) - len(pairs),
                _format_win_counts(
                    [
                        (not gqbnb_result.proved, not peer_result.proved)
                        for gqbnb_result, peer_result in pairs
                    ]
                ),
                _format_win_counts([(ratio, 1) for ratio in time_ratios]),
                f"{geometric_mean(time_ratios):.2f}" if time_ratios else None,
                _format_win_counts(gaps),
            ]
        )
    return Table(
        "Model by model",
        "A cell with a colon counts the models that go to gqbnb, then those that go to the peer. "
        "The ratio is gqbnb's time over the peer's, in geometric mean, where both have a proof.",
        ["Peer", "Refused by its licence", "The only proof", "Faster, if both prove", "Time ratio"]
        + ["Smaller gap, if neither proves"],
        rows,
    )


def _get_gap(result: Result) -> float:
    return math.inf if result.status == "wrong" else result.gap


def _format_win_counts(pairs: Sequence[tuple[float, float]]) -> str:
    """Count the pairs whose first entry is smaller, then those whose second is."""
    return f"{sum(a < b for a, b in pairs)} : {sum(b < a for a, b in pairs)}"
