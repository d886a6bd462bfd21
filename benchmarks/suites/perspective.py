"""Portfolios, facility location and queues: indicators with convex costs, beside SCIP."""

from functools import partial

from benchmarks.harness import create_comparison_table
from benchmarks.suites.perspective_models import build_cardinality_portfolio, build_service_system
from models import facility_location

THREADS = 1
LIMIT, SEED = 10, 101
PORTFOLIOS = {
    f"{size} assets, {form}": partial(build_cardinality_portfolio, size, SEED, form)
    for form in ("factor", "dense", "sample")
    for size in (200, 400)
}
CONES = {
    "30 × 150 facilities, squares": partial(facility_location.build_model, 30, 150, SEED),
    "30 × 150 facilities, cones": partial(facility_location.build_model, 30, 150, SEED, True),
    "20 × 4 queues": partial(build_service_system, 20, 4, SEED),
    "30 × 8 queues": partial(build_service_system, 30, 8, SEED),
}
TABLES = (
    (
        "Portfolios",
        "At most 10 assets are held. The risk has 8 factors, written with exposures or as a dense "
        "covariance. A sample covariance is estimated from that model, and has full rank.",
        PORTFOLIOS,
    ),
    (
        "Cones",
        "`models/facility_location.py`, and the assignment of customers to queues with three "
        "service rates.",
        CONES,
    ),
)


def run(bench):
    tables = []
    for title, method, builders in TABLES:
        comparisons = [
            bench.compare_solvers(name, builders[name](), LIMIT, peers=["SCIP"])
            for name in bench.select_cases(builders)
        ]
        if comparisons:
            method = f"{method} Each solver has {LIMIT} s a model."
            tables.append(create_comparison_table(title, method, comparisons))
    return tables
