"""Our simplex beside HiGHS, on random LPs and on the LPs of large MINLPLib models."""

import time
from dataclasses import dataclass, field

import highspy
import numpy as np

from benchmarks.harness import Table
from benchmarks.suites.linear_programs import (
    FAILED,
    INFEASIBLE,
    KINDS,
    OPTIMAL,
    UNBOUNDED,
    EditableLp,
)
from benchmarks.suites.node_lps import record_lps

THREADS = 1
SEEDS, EDITS = 400, 4
RECORDING_SECONDS, SAMPLE_SIZE = 3, 12
MODELS = (
    *("crudeoil_lee4_09", "crudeoil_pooling_dt4", "gastrans582_mild10_95", "lnts400"),
    *("nd_netgen-2000-2-5-a-a-ns_7", "nuclear14", "procurement1large", "rsyn0830m04hfsg"),
    *("transswitch0118p", "unitcommit_200_100_2_mod_8", "waterno2_24"),
)
_ROWWISE, _MINIMISE, _DEVEX = 2, 1, 1
_RESULT_COLUMNS = "Iterations", "HiGHS's iterations", "HiGHS's time over ours"
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_STATUSES = {
    highspy.HighsModelStatus.kOptimal: OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: UNBOUNDED,
}


@dataclass
class Statistics:
    """`iterations` and `seconds` hold the built-in simplex's total, then that of HiGHS."""

    statuses: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    iterations: np.ndarray = field(default_factory=lambda: np.zeros(2, int))
    seconds: np.ndarray = field(default_factory=lambda: np.zeros(2))


def run(bench):
    return [_compare_on_random_lps(bench), _compare_on_recorded_lps(bench)]


def _compare_on_recorded_lps(bench):
    rows, ratios = [], []
    for path, _ in bench.list_instances("minlplib_large"):
        if (name := path.name.split(".")[0]) not in MODELS:
            continue
        records = record_lps(path, bench.cap_time_limit(RECORDING_SECONDS))
        if not (sample := records[:: len(records) // SAMPLE_SIZE + 1]):
            continue
        statistics = _replay_lps(sample)
        bench.require(not statistics.errors, f"{name}: {'; '.join(statistics.errors)}")
        ratios.append(statistics.seconds[1] / statistics.seconds[0])
        row_count = max(len(program.rows.lower) for program, _ in sample)
        sizes = row_count, len(sample[0][0].cost), len(sample)
        rows.append([name, *sizes, *statistics.iterations.tolist(), f"{ratios[-1]:.1f}"])
    return Table(
        "LPs of large models",
        f"A spatial search without heuristics runs for {RECORDING_SECONDS} s on HiGHS. Up to "
        f"{SAMPLE_SIZE} of its LPs, evenly spaced from the first root LP on, are solved again by "
        "both solvers from the recorded basis, without factors or weights from an earlier solve. "
        "HiGHS uses Devex pricing, as in that search. The optimal values must agree.",
        ["Model", "Rows", "Columns", "LPs", *_RESULT_COLUMNS],
        rows,
        headline=f"On the LPs of {len(ratios)} large models, HiGHS takes "
        f"{np.exp(np.log(ratios).mean()):.1f} times as long (geometric mean)."
        if ratios
        else "",
    )


def _replay_lps(records):
    statistics, highs = Statistics(), _create_highs()
    highs.setOptionValue("simplex_dual_edge_weight_strategy", _DEVEX)
    for index, (program, basis) in enumerate(records):
        lp = EditableLp(program)
        lp.driver.set_statuses(basis)
        status, expected = _time_both(lp, highs, statistics)
        statistics.iterations[0] += lp.driver.engine.iterations
        value, expected_value = program.cost @ lp.driver.get_x(), highs.getObjectiveValue()
        if expected == OPTIMAL and not (
            status == OPTIMAL and np.isclose(value, expected_value, rtol=1e-6, atol=1e-6)
        ):
            statistics.errors.append(
                f"LP {index}: status {status} and value {value}, not {expected_value}"
            )
    return statistics


def _compare_on_random_lps(bench):
    rows, seconds, count, error_count = [], np.zeros(2), 0, 0
    for kind in bench.select_cases(KINDS, lambda kind: kind.__name__):
        statistics = compare_with_highs(kind, range(SEEDS)[: bench.first])
        bench.require(not statistics.errors, f"{kind.__name__}: {'; '.join(statistics.errors)}")
        seconds += statistics.seconds
        count, error_count = count + len(statistics.statuses), error_count + len(statistics.errors)
        counts = [statistics.statuses.count(s) for s in (OPTIMAL, INFEASIBLE, UNBOUNDED, FAILED)]
        ratio = f"{statistics.seconds[1] / statistics.seconds[0]:.1f}"
        rows.append(
            [
                kind.__name__.removeprefix("generate_").replace("_", " "),
                *counts,
                *statistics.iterations.tolist(),
                ratio,
            ]
        )
    return Table(
        "Agreement and time",
        f"Each LP has up to 200 rows and columns. It is solved, then edited and solved {EDITS} "
        "more times, and both solvers start from our last basis. Statuses and values must agree, "
        "and our duals and rays must pass as proofs. Times are processor time inside the solvers.",
        [
            *("Kind", "Optimal", "Infeasible", "Unbounded", "HiGHS undecided"),
            *_RESULT_COLUMNS,
        ],
        rows,
        headline=f"{error_count} disagreements on {count:,} LPs. HiGHS takes "
        f"{seconds[1] / seconds[0]:.1f} times as long in all.",
    )


def compare_with_highs(kind, seeds, sizes=(6, 20, 60, 200)):
    statistics, highs = Statistics(), _create_highs()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        lp = EditableLp(kind(rng, sizes[seed % len(sizes)]))
        for step in range(EDITS + 1):
            if error := _solve_both(lp, highs, statistics):
                statistics.errors.append(f"seed {seed}, edit {step}: {error}")
            lp.apply_random_edits(rng)
        statistics.iterations[0] += lp.driver.engine.iterations
    return statistics


def _create_highs():
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    return highs


def _time_both(lp, highs, statistics):
    """Return the status of the built-in simplex, and that of HiGHS."""
    _load_program(highs, lp.program, lp.driver.get_statuses())
    started = time.process_time()
    status = lp.solve()
    between = time.process_time()
    highs.run()
    statistics.seconds += between - started, time.process_time() - between
    statistics.iterations[1] += max(highs.getInfo().simplex_iteration_count, 0)
    return status, _STATUSES.get(highs.getModelStatus(), FAILED)


def _solve_both(lp, highs, statistics):
    status, expected = _time_both(lp, highs, statistics)
    statistics.statuses.append(expected)
    if expected == FAILED:  # without a reference, the duals must still prove the result
        value = lp.program.cost @ lp.driver.get_x()
        return "failed" if status == FAILED else lp.find_error(status, status, value)
    return lp.find_error(status, expected, highs.getObjectiveValue())


def _load_program(highs, program, statuses):
    cost, lower, upper, rows = program
    n, m = len(cost), len(rows.lower)
    shape = (n, m, len(rows.values), _ROWWISE, _MINIMISE, 0.0)
    highs.passModel(*shape, cost, lower, upper, *rows[3:], *rows[:3], np.zeros(n, np.int32))
    basis = highspy.HighsBasis()
    converted = [highspy.HighsBasisStatus(status) for status in statuses.tolist()]
    basis.col_status, basis.row_status = converted[:n], converted[n:]
    basis.valid = basis.alien = True
    highs.setBasis(basis)
