"""The time and the memory to the end of the root, at two sizes of each model shape."""

import sys

from benchmarks.harness import Table, format_seconds, gqbnb
from benchmarks.harness.tables import format_gap
from benchmarks.harness.workers import WorkerPool
from benchmarks.suites import growth_models

THREADS = 1
SIZE_FACTOR, MAX_RATIO, LIMIT = 10, 15, 120
SIZES = {
    "scenarios": 400,
    "chain": 600,
    "long_sum": 1500,
    "dense_row": 8000,
    "blocks": 1000,
    "nested": 400,
    "nested_linear": 12_000,
    "if_chain": 250,
    "if_recurrence": 300,
    "nested_states": 400,
    "dense_qp": 3000,
    "lp": 6000,
    "milp": 400,
    "convex_qp": 4000,
    "convex_nlp": 1500,
}
METHOD = (
    "The shapes of `benchmarks/suites/growth_models.py`, at a first size and at "
    f"{SIZE_FACTOR} times that. Each shape is solved from Pyomo in a new process, with "
    "`node_limit=1`. The memory is what the solve adds to the process's peak, without its child "
    f"processes. The larger size is stopped at twice the target of {MAX_RATIO} times the smaller "
    "one's time."
)


def measure_root(shape, size, limit):
    model = getattr(growth_models, f"build_{shape}")(size)
    before = gqbnb.measure_current_megabytes()
    options = {"threads": THREADS, "node_limit": 1, "time_limit": limit}
    result = gqbnb.solve_unchecked(model, options)
    return result._replace(megabytes=before and max(result.megabytes - before, 1.0))


def run(bench):
    rows, slow_shapes = [], []
    for shape, size in bench.select_cases(SIZES.items(), lambda item: item[0]):
        workers = WorkerPool()
        workers.call(None, measure_root, shape, 30, LIMIT)  # for the imports
        small = workers.call(None, measure_root, shape, size, bench.cap_time_limit(LIMIT))
        limit = bench.cap_time_limit(min(2 * MAX_RATIO * small.seconds, LIMIT))
        large = workers.call(None, measure_root, shape, SIZE_FACTOR * size, limit)
        workers.close()
        time_ratio, is_stopped = large.seconds / small.seconds, large.status == "time limit"
        memory_ratio = small.megabytes and large.megabytes / small.megabytes
        if is_stopped or max(time_ratio, memory_ratio or 0) > MAX_RATIO:
            slow_shapes.append(f"`{shape}`")
        times = format_seconds(small.seconds), format_seconds(large.seconds)
        ratios = f"{'over ' * is_stopped}{time_ratio:.1f}", memory_ratio and f"{memory_ratio:.1f}"
        rows.append([f"`{shape}`", f"{size:,}", *times, *ratios, format_gap(large.gap)])
        print(*rows[-1], file=sys.stderr, flush=True)
    headline = (
        f"At {SIZE_FACTOR} times the size, {len(rows) - len(slow_shapes)} of {len(rows)} shapes "
        f"take at most {MAX_RATIO} times the time and the memory."
    )
    headline += f" The others: {', '.join(slow_shapes)}." * bool(slow_shapes)
    columns = ["Shape", "Size", "Time", "Larger", "Time ratio", "Memory ratio", "Gap of the larger"]
    return Table("Growth", METHOD, columns, rows, headline=headline)
