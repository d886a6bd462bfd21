"""The decomposition on two threads and on two Dask workers."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.harness import Table, format_seconds, gqbnb
from benchmarks.harness.workers import WorkerPool
from models.stochastic_pooling import build_model

THREADS = 1
SEED, SCENARIOS, LIMIT = 101, 200, 120
ROOT_OPTIONS = {"method": "decomposition", "node_limit": 1}
METHOD = (
    f'The root node of `method="decomposition"` at {SCENARIOS} scenarios, which does the '
    "same work on any number of threads or workers. A local Dask cluster has one-thread workers, "
    "and its scheduler runs in the calling process. Two independent solves in separate processes, "
    "per solve, show the largest ratio that the machine allows."
)


def measure_serial_root():
    options = ROOT_OPTIONS | {"threads": 1, "time_limit": LIMIT}
    gqbnb.solve_model(build_model(8, SEED), options)  # for the imports
    return gqbnb.solve_model(build_model(SCENARIOS, SEED), options)[0].seconds


def run(bench):
    from distributed import Client, LocalCluster

    model = build_model(SCENARIOS, SEED)

    def measure_root(**options):
        return bench.solve("root", model, LIMIT, **ROOT_OPTIONS, **options).seconds

    seconds = {"Threads": [measure_root(threads=count) for count in (1, 2)], "Dask workers": []}
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    for count in (1, 2):
        with LocalCluster(n_workers=count, **settings) as cluster, Client(cluster) as client:
            seconds["Dask workers"].append(measure_root(executor=client))
    workers = WorkerPool(2)
    with ThreadPoolExecutor(2) as threads:
        times = list(threads.map(lambda _: workers.call(None, measure_serial_root), range(2)))
    workers.close()
    seconds["Independent solves"] = [seconds["Threads"][0], sum(times) / 4]
    rows = [
        [name, format_seconds(one), format_seconds(two), f"{one / two:.2f}"]
        for name, (one, two) in seconds.items()
    ]
    headline = (
        f"Two threads are {rows[0][3]}, and two workers {rows[1][3]} times as fast as one. "
        f"Two independent solves reach {rows[2][3]}."
    )
    return Table("Parallel speed", METHOD, ["", "One", "Two", "Ratio"], rows, headline=headline)
