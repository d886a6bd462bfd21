"""The page and the list of times that a suite writes to the docs."""

import contextlib
import csv
import importlib.metadata
import io
import platform
import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import peers
from benchmarks.harness.bench import Bench
from benchmarks.harness.tables import Comparison, Table
from pyomo_gqopt import __version__
from pyomo_gqopt._model.options import count_usable_cores

_PACKAGES = ["pyomo", "numpy", "highspy"]
_MAX_PAGE_ROWS, _MAX_LOSS_ROWS = 12, 8
_HEADLINE = re.compile(r"^- \*\*(.*):\*\* (.*)$", re.MULTILINE)
_OVERVIEW = re.compile(r"^\| Suite \|.*\n(\|.*\n)*", re.MULTILINE)


def format_page(command: str, heading: str, tables: Sequence[Table], bench: Bench) -> str:
    """Return the Markdown page: the configuration, the headlines and the tables."""
    setting = (
        f"Measured by `python -m benchmarks {command}` on {_describe_hardware()}, with "
        f"{bench.threads} thread{'s' * (bench.threads > 1)} unless stated; "
        f"{_describe_versions(bench.allowed_peers)}. "
    )
    if bench.samples:
        names = ", ".join(f"`{library}`" for library in bench.samples)
        setting += f"The public instances ({names}) are samples, not whole libraries. "
    if bench.journal.reused_count:
        setting += f"The run was resumed, with {bench.journal.reused_count} saved results. "
    setting += "See [Benchmarks](../benchmarks.md)."
    headlines = "\n".join(f"- **{t.title}:** {t.headline}" for t in tables if t.headline)
    sections = [part for table in tables for part in _format_section(table, command.split()[0])]
    parts = [f"# {heading}", _wrap_paragraphs(setting), headlines, *sections]
    return "\n\n".join(filter(None, parts)) + "\n"


def write_overview(directory: Path) -> None:
    """Replace the table of suites in benchmarks.md, using the headlines of `directory`'s pages."""
    rows = []
    for path in sorted(directory.glob("*.md")):
        text = path.read_text(encoding="utf-8")
        heading, headlines = text.partition("\n")[0].removeprefix("# "), _HEADLINE.findall(text)
        results = [
            f"**{title}:** {result}" if headlines[1:] else result for title, result in headlines
        ]
        link = f"[{path.stem}]({directory.name}/{path.name})"
        rows.append([link, heading, "<br>".join(results) or None])
    overview, grid = (
        directory.with_suffix(".md"),
        _format_grid(["Suite", "Measures", "Result"], rows),
    )
    text, count = _OVERVIEW.subn(lambda _: grid + "\n", overview.read_text(encoding="utf-8"))
    if count != 1:
        raise SystemExit(f"{overview} should have one table whose first column is Suite.")
    overview.write_text(text, encoding="utf-8")


def format_times_csv(comparisons: Sequence[Comparison]) -> str:
    """The input of the performance profile: the instances that a peer ran too."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["instance", "solver", "status", "seconds"])
    for name, gqbnb_result, peer_results, *_ in comparisons:
        for solver, result in (
            ({"gqbnb": gqbnb_result} | peer_results).items() if peer_results else ()
        ):
            writer.writerow([name, solver, result.status, f"{result.seconds:.4g}"])
    return text.getvalue()


def format_table_csv(table: Table) -> str:
    text = io.StringIO()
    lines = (
        [_format_cell(cell).replace("`", "") for cell in line]
        for line in (table.columns, *table.rows)
    )
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue()


def get_csv_name(table: Table, suite: str) -> str | None:
    """Return the name of the file for the rows of a long table, or None if they fit the page."""
    slug = "_".join(re.findall(r"[a-z0-9]+", table.title.lower())[:3])
    return f"{suite}.{slug}.csv" if len(table.rows) > _MAX_PAGE_ROWS else None


def _format_section(table: Table, suite: str) -> list[str]:
    rows, link = table.rows, "" if table.rows else "There are none."
    if name := get_csv_name(table, suite):
        rows, link = table.losses[:_MAX_LOSS_ROWS], f"All {len(rows)} rows are in [{name}]({name})."
        if rows:
            is_cut = len(rows) < len(table.losses)
            link += f" The {f'largest of the {len(table.losses)} ' * is_cut}losses:"
    grid = _format_grid(table.columns, rows) if rows else ""
    method, summary = _wrap_paragraphs(table.method), _wrap_paragraphs(table.summary)
    return [f"## {table.title}", method, link, grid, summary]


def _format_grid(columns: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    return "\n".join(f"| {' | '.join(map(_format_cell, line))} |" for line in lines)


def _format_cell(value: object) -> str:
    if value is None:
        return "-"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text.replace("|", "\\|")


def _wrap_paragraphs(text: str) -> str:
    # A line that began with ">" would be a quotation.
    parts = (" ".join(part.split()).replace(" > ", " >\0") for part in text.split("\n\n"))
    wrapped = (
        textwrap.fill(
            part.replace(" >", "\0>"), 100, break_long_words=False, break_on_hyphens=False
        )
        for part in parts
    )
    return "\n\n".join(wrapped).replace("\0", " ").strip()


def _describe_hardware() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        if match := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = match.group(1)
    return f"{count_usable_cores()} cores of {processor} ({platform.system()})"


def _describe_versions(peer_names: Sequence[str]) -> str:
    versions = [f"Python {platform.python_version()}", f"pyomo-gqopt {__version__}"]
    for package in (*_PACKAGES, *(peers.PACKAGES[peer] for peer in peer_names)):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{package} {importlib.metadata.version(package)}")
    return ", ".join(versions)
