"""A sample of MINLPLib's quadratic models of 101 to 1,000 variables."""

from benchmarks.harness import library_tables

THREADS, SHARES_CORES = 1, True


def run(bench):
    return library_tables(bench, ["minlplib_medium"], ["Gurobi", "COPT", "SCIP"])
