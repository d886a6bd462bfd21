"""Decides whether a suite's results go to the docs or to the ignored results directory."""

import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness.bench import Bench
from benchmarks.harness.peers import RESTRICTED
from benchmarks.harness.report import (
    format_table_csv,
    format_times_csv,
    get_csv_name,
    write_overview,
)
from benchmarks.harness.tables import Table, list_peers

_RESTRICTED_NAME = re.compile(rf"\b(?:{'|'.join(RESTRICTED)})", re.IGNORECASE)


def save_results(
    name: str,
    page: str,
    tables: Sequence[Table],
    bench: Bench,
    docs_directory: Path,
    results_directory: Path,
) -> Path:
    """Write the suite's page and CSV files, and return the page's path.

    Only a complete run without errors and without a restricted solver goes to `docs_directory`,
    which is the sole input of the overview and the performance profile.
    """
    is_published = not (bench.is_partial or bench.errors or has_restricted_results(tables, bench))
    directory = docs_directory if is_published else results_directory
    directory.mkdir(parents=True, exist_ok=True)
    files = {f"{name}.md": page}
    for table in tables:
        if csv_name := get_csv_name(table, name):
            files[csv_name] = format_table_csv(table)
    if list_peers(bench.comparisons):
        files[f"{name}.csv"] = format_times_csv(bench.comparisons)
    for path in directory.glob(f"{name}.*csv"):
        path.unlink()
    for file_name, text in files.items():
        (directory / file_name).write_text(text, encoding="utf-8")
    if is_published:
        write_overview(docs_directory)
    return directory / f"{name}.md"


def has_restricted_results(tables: Sequence[Table], bench: Bench) -> bool:
    """Whether a restricted solver was a peer or a subsolver, or a table's results name one.

    The last test covers suites that call a solver without `bench`. A table's `method` is exempt,
    since it may name the solver that supplied reference optima.
    """
    solvers = [*bench.allowed_peers, *bench.subsolvers, *list_peers(bench.comparisons)]
    results = [str(table._replace(method="")) for table in tables]
    return any(map(_RESTRICTED_NAME.search, [*solvers, *results]))
