"""Two-stage pooling by decomposition: gaps beside SCIP."""

from benchmarks.harness import Table
from benchmarks.harness.tables import format_gap
from models.stochastic_pooling import build_model

THREADS = 1
SEED, LIMITS = 101, {10: 10, 200: 60}
GAPS = (
    "The relative gap on `models/stochastic_pooling.py` at the time limit, with the default "
    "options, and that of SCIP."
)


def run(bench):
    rows = []
    for size, limit in bench.select_cases(LIMITS.items(), lambda item: f"{item[0]} scenarios"):
        name, model = f"{size} scenarios", build_model(size, SEED)
        default = bench.solve(name, model, limit)
        if scip := bench.solve_with("SCIP", model, limit):
            bench.require(
                None in (default.bound, scip.value) or default.bound <= scip.value + 1e-3,
                f"{name}: {default} against {scip}",
            )
        rows.append([size, f"{limit} s", format_gap(default.gap), scip and format_gap(scip.gap)])
    headline = "; ".join(f"{row[2]} at {row[0]} scenarios in {row[1]}" for row in rows) + "."
    return Table("Gaps", GAPS, ["Scenarios", "Limit", "gqbnb", "SCIP"], rows, headline=headline)
