"""Result tables, and time ratios that are marked when they are only a bound."""

import math
from collections.abc import Iterable, Sequence
from statistics import geometric_mean, median
from typing import NamedTuple

from benchmarks.harness.results import PublishedValue, Result


class Table(NamedTuple):
    title: str
    method: str  # what was run, and how; shown above the table
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    summary: str = ""  # shown below it
    headline: str = ""  # the result in a sentence or two, for the table in docs/benchmarks.md
    losses: Sequence[Sequence[object]] = ()  # the rows in which gqbnb loses, the worst first


class Comparison(NamedTuple):
    name: str
    gqbnb: Result
    peers: dict[str, Result]
    published: PublishedValue | None = None
    sense: int = 1


class Ratio(NamedTuple):
    value: float
    relation: str = ""  # ">" or "<" where a time limit hides the true ratio

    def __str__(self) -> str:
        return f"{self.relation} {_format_number(self.value)}".strip()


def compute_speedup(gqbnb_result: Result, peers: Iterable[Result]) -> Ratio | None:
    """The fastest peer's time over gqbnb's. None if no solver finished or no peer run is valid."""
    runs = [peer for peer in peers if peer.proved or peer.status == "time limit"]
    finished = [peer.seconds for peer in runs if peer.proved]
    if not runs or not (gqbnb_result.proved or finished):
        return None
    if not gqbnb_result.proved:
        return (
            Ratio(min(finished) / gqbnb_result.seconds, "<")
            if gqbnb_result.status == "time limit"
            else None
        )
    if finished:
        return Ratio(min(finished) / gqbnb_result.seconds)
    return Ratio(min(peer.seconds for peer in runs) / gqbnb_result.seconds, ">")


def compute_mean_speedup(comparisons: Iterable[Comparison]) -> Ratio | None:
    """The geometric mean of `compute_speedup` over the instances that gqbnb proved."""
    speedups = (
        compute_speedup(comparison.gqbnb, comparison.peers.values())
        for comparison in comparisons
        if comparison.gqbnb.proved
    )
    ratios = [ratio for ratio in speedups if ratio]
    if not ratios:
        return None
    relation = ">" if any(ratio.relation for ratio in ratios) else ""
    return Ratio(geometric_mean(ratio.value for ratio in ratios), relation)


def format_seconds(seconds: float) -> str:
    return f"{_format_number(seconds)} s"


def format_time(result: Result | None) -> str:
    """'1.2 s' for a proof, '> 10 s (3.1%)' with the gap at a time limit, or else the status."""
    if result is None:
        return "-"
    if result.proved:
        return format_seconds(result.seconds)
    if result.status != "time limit":
        return result.status
    missing = "no solution" if result.value is None else "no bound" if result.bound is None else ""
    return f"> {format_seconds(result.seconds)} ({missing or format_gap(result.gap)})"


def format_gap(gap: float) -> str:
    return f"{_format_number(100 * gap) if gap < 10 else '> 1000'}%"


def list_peers(comparisons: Iterable[Comparison]) -> list[str]:
    return list(dict.fromkeys(peer for comparison in comparisons for peer in comparison.peers))


def select_accepted(peer: str, comparisons: Iterable[Comparison]) -> list[Comparison]:
    return [
        comparison
        for comparison in comparisons
        if peer in comparison.peers and comparison.peers[peer].is_accepted
    ]


def count_wins(peer: str, comparisons: Iterable[Comparison]) -> tuple[int, int]:
    """On how many instances gqbnb had its proof first, and on how many the peer."""
    times = [
        [
            run.seconds if run.proved else math.inf
            for run in (comparison.gqbnb, comparison.peers[peer])
        ]
        for comparison in select_accepted(peer, comparisons)
    ]
    return sum(gqbnb_time < peer_time for gqbnb_time, peer_time in times), sum(
        peer_time < gqbnb_time for gqbnb_time, peer_time in times
    )


def create_comparison_table(title: str, method: str, comparisons: Sequence[Comparison]) -> Table:
    """One row an instance, and the counts and times in its headline."""
    peers = list_peers(comparisons)
    columns = ["Instance", "Objective", "Published", "Nodes", "gqbnb", *peers, "Speed-up"]
    rows = [
        [
            name,
            _format_objective(gqbnb_result),
            published
            and f"{_format_value(published.value)}{'' if published.proved else ' (best known)'}",
            gqbnb_result.nodes,
            format_time(gqbnb_result),
            *(format_time(peer_results.get(peer)) for peer in peers),
            compute_speedup(gqbnb_result, peer_results.values()),
        ]
        for name, gqbnb_result, peer_results, published, _ in comparisons
    ]
    nonempty_columns = [k for k in range(len(columns)) if any(row[k] is not None for row in rows)]
    columns, *rows = ([line[k] for k in nonempty_columns] for line in (columns, *rows))
    scores = sorted((score, k) for k, score in enumerate(map(_compute_loss_score, comparisons)))
    losses = [rows[k] for score, k in scores if score < 1]
    summary, headline = _format_summary(comparisons), _format_headline(comparisons)
    return Table(title, method, columns, rows, summary, headline, losses)


def _compute_loss_score(comparison: Comparison) -> float:
    """Return a number below 1 for a loss: a peer's sooner proof or, with no peer, no proof."""
    result, peers = comparison.gqbnb, comparison.peers.values()
    if not peers:
        return float(result.proved)
    seconds = min((peer.seconds for peer in peers if peer.proved), default=math.inf)
    if result.proved:
        return seconds / result.seconds
    return -1 / max(seconds, 1e-6) if seconds < math.inf else math.inf


def _format_headline(comparisons: Sequence[Comparison]) -> str:
    times = [comparison.gqbnb.seconds for comparison in comparisons if comparison.gqbnb.proved]
    text = f"gqbnb proves {len(times)} of {len(comparisons)}"
    text += f", in a median of {format_seconds(median(times))}." if times else "."
    for peer in list_peers(comparisons):
        peer_results = [comparison.peers[peer] for comparison in select_accepted(peer, comparisons)]
        text += f" {peer} proves {sum(result.proved for result in peer_results)}"
        text += f" of the {len(peer_results)} that it takes" * (
            len(peer_results) < len(comparisons)
        )
        text += f" and is first on {count_wins(peer, comparisons)[1]}"
        if stopped := [result for result in peer_results if result.status == "time limit"]:
            seconds = format_seconds(median(result.seconds for result in stopped))
            gap = format_gap(median(result.gap for result in stopped))
            text += f"; stopped on {len(stopped)}, after {seconds} with a gap of {gap} (medians)"
        text += "."
    if mean := compute_mean_speedup(comparisons):
        text += f" Speed-up where gqbnb has a proof: {mean}, in geometric mean."
    return text


def _format_summary(comparisons: Sequence[Comparison]) -> str:
    peak = max((comparison.gqbnb.megabytes or 0 for comparison in comparisons), default=0)
    return f"Peak memory of gqbnb's process: {peak:.0f} MB." if peak else ""


def _format_objective(result: Result) -> str:
    if result.status in ("infeasible", "unbounded"):
        return result.status
    return "-" if result.value is None else _format_value(result.value)


def _format_value(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value + 0.0:.8g}"


def _format_number(value: float) -> str:
    """Two significant digits or more, and no exponent."""
    return f"{value:,.{max(0, 1 - math.floor(math.log10(value)))}f}" if value > 0 else "0"
