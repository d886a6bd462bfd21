"""Results of Gurobi and COPT must not reach a committed file."""

import re
import sys
import types
from collections.abc import Callable
from pathlib import Path

import pytest

from benchmarks import __main__ as command
from benchmarks.harness import Bench, Result, Table, create_comparison_table, gqbnb, peers
from benchmarks.harness.directories import DOCS_DIRECTORY, RESULTS_DIRECTORY, ROOT
from benchmarks.harness.tables import Comparison
from models.pooling import haverly

OVERVIEW = "| Suite | Measures | Result |\n| --- | --- | --- |\n"
RESTRICTED_NAME = re.compile("gurobi|copt", re.IGNORECASE)


@pytest.fixture
def run_suite(tmp_path: Path, monkeypatch: pytest.MonkeyPatch) -> Callable[..., dict[str, str]]:
    """Runs the command on a suite with mock solvers, and returns each file's text by its path."""
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs.md").write_text(OVERVIEW)
    result = Result("optimal", 1.0, 400, 400)
    monkeypatch.setattr(command, "DOCS_DIRECTORY", tmp_path / "docs")
    monkeypatch.setattr(command, "RESULTS_DIRECTORY", tmp_path / "results")
    monkeypatch.setattr(command, "find_suites", lambda: {"demo": "Demo"})
    monkeypatch.setattr(peers, "is_installed", lambda _: True)
    monkeypatch.setattr(gqbnb, "solve_model", lambda *_: (result, None))
    monkeypatch.setattr(Bench, "_call_peer", lambda *_: result)

    def run_command(suite: Callable[[Bench], Table], *flags: str) -> dict[str, str]:
        monkeypatch.setitem(sys.modules, "benchmarks.suites.demo", types.SimpleNamespace(run=suite))
        monkeypatch.setattr(sys, "argv", ["benchmarks", "demo", *flags])
        assert command.main() == 0
        paths = filter(Path.is_file, tmp_path.rglob("*"))
        return {path.relative_to(tmp_path).as_posix(): path.read_text("utf-8") for path in paths}

    return run_command


def compare_all_peers(bench: Bench) -> Table:
    comparison = bench.compare_solvers("case", haverly(), 5, peers=list(peers.PACKAGES))
    return create_comparison_table("Times", "", [comparison])


def solve_with_gurobi_subsolver(bench: Bench) -> Table:
    seconds = bench.solve("case", haverly(), 5, subsolver="gurobi").seconds
    return Table("Times", "", ["Time"], [[seconds]], headline="One second.")


def report_unmanaged_solver(_: Bench) -> Table:
    return Table("Times", "", ["Solver", "Time"], [["COPT", 1.0]], headline="One second.")


def test_default_run_publishes_only_permitted_peers(run_suite):
    files = run_suite(compare_all_peers)
    assert set(files) == {"docs.md", "docs/demo.md", "docs/demo.csv"}
    for text in files.values():
        assert "SCIP" in text and "CPLEX" in text
        assert not RESTRICTED_NAME.search(text)


@pytest.mark.parametrize("peer", ["Gurobi", "COPT"])
def test_restricted_peer_goes_to_terminal_and_results_directory(run_suite, peer, capsys):
    files = run_suite(compare_all_peers, "--peers", "CPLEX", "SCIP", peer)
    assert set(files) == {"docs.md", "results/demo.md", "results/demo.csv"}
    assert files["docs.md"] == OVERVIEW
    assert f"{peer} proves 1" in files["results/demo.md"]
    assert f"{peer} proves 1" in capsys.readouterr().out


@pytest.mark.parametrize("suite", [solve_with_gurobi_subsolver, report_unmanaged_solver])
def test_suite_that_selects_restricted_solver_is_not_published(run_suite, suite):
    files = run_suite(suite)
    assert set(files) == {"docs.md", "results/demo.md"}
    assert files["docs.md"] == OVERVIEW


def test_results_directory_is_ignored():
    assert (
        f"{RESULTS_DIRECTORY.relative_to(ROOT).as_posix()}/"
        in (ROOT / ".gitignore").read_text().split()
    )


def test_committed_tables_have_no_restricted_solver():
    paths = [
        ROOT / "README.md",
        DOCS_DIRECTORY.with_suffix(".md"),
        *DOCS_DIRECTORY.glob("*.md"),
        *DOCS_DIRECTORY.glob("*.csv"),
    ]
    for path in paths:
        lines = path.read_text(encoding="utf-8").splitlines()
        results = [x for x in lines if path.suffix == ".csv" or x.startswith(("|", "#", "- **"))]
        assert results, path
        assert not list(filter(RESTRICTED_NAME.search, results)), path


def test_long_table_goes_to_csv_file_and_page_shows_largest_losses(run_suite):
    def create_table(_: Bench) -> Table:
        comparisons = [
            Comparison(f"case{k}", Result("optimal", k, 0, 0), {"SCIP": Result("optimal", 5, 0, 0)})
            for k in range(1, 21)
        ]
        return create_comparison_table("Each model", "", comparisons)

    files = run_suite(create_table)
    assert len(files["docs/demo.each_model.csv"].splitlines()) == 21
    assert "largest of the 15 losses" in files["docs/demo.md"]
    assert re.findall(r"case(\d+)", files["docs/demo.md"]) == [*map(str, range(20, 12, -1))]
    assert "docs/demo.each_model.csv" not in run_suite(compare_all_peers)
