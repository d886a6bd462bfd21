"""The time to Ipopt's value on MINLPLib's large continuous models."""

import functools
import gzip
import itertools
import math
import sys
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.harness import Result, Table, format_seconds, gqbnb, local_peers
from benchmarks.harness.local_peers import LocalRun, compute_target, find_time_to_target
from benchmarks.harness.results import get_instance_name, is_contradictory
from benchmarks.harness.workers import WorkerLostError
from models import process_design
from pyomo_gqopt import read_model

THREADS, SUPPORTS_JOBS = 1, True
LIBRARY, LIMIT, TOLERANCE = "minlplib_large", 10, 0.01
METHOD = (
    "The continuous models on which {version} converges within {limit:g} s. Both solvers are "
    "called through Pyomo, from the file's initial values and with default options. Ipopt's time "
    "is that of `solve`, which writes a `.nl` file. gqbnb's is from the call of `solve` to its "
    "first checked solution within 1% of Ipopt's value, which need not be a converged one."
)


class Case(NamedTuple):
    name: str
    ipopt: LocalRun
    value: float | None = None
    seconds: float = math.inf  # to Ipopt's value


@functools.cache
def import_methods():
    gqbnb.solve_model(process_design.build_model(), {"threads": THREADS, "method": "local"})
    gqbnb.solve_model(process_design.build_model(), {"threads": THREADS})


def measure_solvers(path, limit):
    """Return Ipopt's run and, if it converged, gqbnb's with Ipopt's value as its target."""
    import_methods()
    model = read_model(path)
    ipopt, sense = local_peers.solve_with_peer("Ipopt", model, limit), gqbnb.get_sense(model)
    if ipopt.value is None:
        return ipopt, None
    target = compute_target(ipopt.value, TOLERANCE, sense)
    options = {"threads": THREADS, "time_limit": limit, "objective_target": target}
    result, error, history = gqbnb.solve_with_history(model, options)
    return ipopt, (result, error, sense, find_time_to_target(history, target, sense))


def measure_case(bench, path, published):
    name, limit = get_instance_name(path.name), bench.cap_time_limit(LIMIT)
    try:
        ipopt, measurement = bench.call_in_worker(2 * limit, measure_solvers, path, limit)
    except WorkerLostError as error:
        bench.require(False, f"{name}: {error}")
        ipopt, measurement = (None, limit, limit), None
    case = Case(name, LocalRun(*ipopt))
    if measurement:
        fields, error, sense, seconds = measurement
        result = Result(*fields)
        bench.require(error is None, f"{name}: {error}")
        bench.require(
            not is_contradictory(result, published, sense), f"{name}: {result} against {published}"
        )
        case = case._replace(value=result.value, seconds=seconds)
    print(case, file=sys.stderr, flush=True)
    return case


def has_integers(path):
    """Read the counts of discrete variables from the header of a compressed `.nl` file."""
    with gzip.open(path, "rt") as file:
        counts = next(itertools.islice(file, 6, None)).partition("#")[0].split()
    return any(map(int, counts))


def run(bench):
    version, limit = local_peers.describe_version("Ipopt"), bench.cap_time_limit(LIMIT)
    instances = [item for item in bench.list_instances(LIBRARY) if not has_integers(item[0])]
    cases = bench.map_parallel(lambda item: measure_case(bench, *item), instances)
    converged = [case for case in cases if case.ipopt.value is not None]
    rows = [
        [case.name, case.ipopt.value, format_seconds(case.ipopt.seconds), case.value]
        + [format_seconds(case.seconds) if case.seconds < math.inf else None]
        for case in converged
    ]
    losses = [row for row, c in zip(rows, converged, strict=True) if c.seconds > c.ipopt.seconds]
    headline = (
        f"Ipopt converges on {len(converged)} of {len(cases)} continuous models. gqbnb is within "
        f"1% of its value, or better, on {sum(case.seconds < math.inf for case in converged)}, and "
        f"sooner on {len(converged) - len(losses)}."
    )
    summary = ""
    if converged:
        call_ratio, process_ratio = (
            geometric_mean(min(c.seconds, limit) / getattr(c.ipopt, k) for c in converged)
            for k in ("seconds", "process_seconds")
        )
        headline += f" It takes {call_ratio:.2f} times Ipopt's time, in geometric mean."
        summary = (
            f"Against Ipopt's process alone the ratio is {process_ratio:.2f}."
            " In both means, a model on which gqbnb does not reach the value counts with the limit."
        )
    columns = ["Model", "Ipopt's value", "Ipopt's time", "gqbnb's value", "gqbnb's time"]
    method = METHOD.format(version=version, limit=limit)
    return Table("Beside Ipopt", method, columns, rows, summary, headline, losses)
