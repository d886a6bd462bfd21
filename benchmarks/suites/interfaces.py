"""Each class of model through each interface, on a small and a large input."""

import json
import math
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_gqopt
from benchmarks.harness import Result, Table, format_seconds, gqbnb, local_peers, peers
from benchmarks.harness.tables import format_time
from benchmarks.harness.workers import WorkerLostError, WorkerPool
from benchmarks.suites import growth_models
from models import (
    camera_pose,
    low_rank_qcqp,
    max_cut,
    point_matching,
    pooling,
    portfolio,
    quadratic_assignment,
)

THREADS = 1
SEED, LIMIT, PEER_LIMIT, REPEAT_COUNT, REPEAT_SECONDS = 2027, 30, 3, 5, 1.0
SCRIPTS = Path(sysconfig.get_path("scripts"))
METHOD = (
    f"Wall time to a proof from no initial values, the minimum of up to {REPEAT_COUNT} runs. "
    "The persistent solver starts from its previous solution. The executable `gqbnb` and "
    "`gqopt solve` read a `.nl` file, and their times leave out their start-up, which is the "
    "time on a model of one variable. The peer is SCIP's own solve call, for at most "
    f"{PEER_LIMIT} s, or Ipopt through Pyomo for the local solve. All values must agree."
)


class Case(NamedTuple):
    model: Any
    solve_arrays: Callable[..., float] | None = None  # returns the model's objective value
    options: dict[str, Any] = {}


def create_pooling(size):
    return Case(pooling.random_pooling(2 * size, size - 1, size + 1, seed=SEED))


def create_portfolio(size):
    covariance, returns = portfolio.random_market(size, seed=SEED)
    return Case(portfolio.portfolio(covariance, returns, float(np.median(returns)), 6))


def create_assignment(size):
    flow, distance = quadratic_assignment.random_layout(2, size // 2, SEED)

    def solve_arrays(**options):
        order = pyomo_gqopt.match_graphs(flow, -distance, **options).permutation
        return float((flow * distance[np.ix_(order, order)]).sum())

    return Case(quadratic_assignment.quadratic_assignment(flow, distance), solve_arrays)


def create_matching(size):
    sets = point_matching.random_sets(size, size // 4, seed=SEED)
    align = partial(pyomo_gqopt.align_points, *sets, size, "similarity", scale=(0.5, 1.5))
    return Case(point_matching.point_matching(*sets, size), lambda **options: align(**options).cost)


def create_pose(size):
    scene = camera_pose.random_scene(size, seed=SEED)
    estimate = partial(pyomo_gqopt.estimate_pose, *scene)
    return Case(camera_pose.camera_pose(*scene), lambda **options: estimate(**options).cost)


def create_local_case(size):
    return Case(growth_models.build_chain(size), options={"method": "local"})


def wrap_builder(build, **keywords):
    return lambda size: Case(build(size, **keywords))


CLASSES = {
    "LP": (wrap_builder(growth_models.build_lp), 10, 10_000),
    "MILP": (wrap_builder(growth_models.build_milp), 10, 300),
    "convex QP": (wrap_builder(growth_models.build_convex_qp), 10, 10_000),
    "convex NLP": (wrap_builder(growth_models.build_convex_nlp), 10, 2000),
    "local solve": (create_local_case, 10, 5000),
    "pooling": (create_pooling, 3, 4),
    "max-cut": (wrap_builder(max_cut.build_model, seed=SEED), 15, 70),
    "low-rank QCQP": (wrap_builder(low_rank_qcqp.build_model, seed=SEED), 8, 150),
    "portfolio": (create_portfolio, 12, 80),
    "assignment": (create_assignment, 6, 12),
    "point matching": (create_matching, 8, 40),
    "camera pose": (create_pose, 8, 1000),
}


def run(bench):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "model.nl")
        start_up = _measure_start_up(path)
        rows, losses, ratios = [], [], {}
        for name, (create_case, *sizes) in bench.select_cases(CLASSES.items(), lambda x: x[0]):
            for size in sizes:
                case, label = create_case(size), f"{name}, {size:,}"
                times = _measure_interfaces(bench, label, case, path, start_up)
                peer_cell, peer_seconds = _measure_peer(bench, case, path)
                rows.append([label, *(t and format_seconds(t) for t in times.values()), peer_cell])
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
                if peer_seconds < times["Legacy"]:
                    losses.append(rows[-1])
                if size == sizes[-1]:
                    ratios |= {(label, k): t / times["Legacy"] for k, t in times.items() if t}
    if not rows:
        return []
    label, interface = max(ratios, key=ratios.get)
    headline = (
        f"Through the legacy interface, gqbnb is faster than its peer on "
        f"{len(rows) - len(losses)} of {len(rows)} inputs. On the large ones, another interface "
        f"takes at most {ratios[label, interface]:.1f} times as long ({interface}; {label}). The "
        f"commands take {format_seconds(max(start_up.values()))} to start."
    )
    columns = ["Model, size", *times, "Peer"]
    return Table("Time to a proof", METHOD, columns, rows, headline=headline, losses=losses)


def _measure_start_up(path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 1))
    model.cost = pyo.Objective(expr=model.x)
    model.write(str(path))
    return {name: _time_call(partial(call, path))[0] for name, call in COMMANDS.items()}


def _measure_interfaces(bench, label, case, path, start_up):
    """Return the time of each interface, or None if it does not take the model."""
    model, options = case.model, {"threads": THREADS, "time_limit": bench.cap_time_limit(LIMIT)}
    options |= case.options
    model.write(str(path))
    legacy, persistent = pyo.SolverFactory("gqbnb"), pyo.SolverFactory("gqbnb")
    new = SolverFactory("gqbnb")
    persistent.set_instance(model)
    calls = {
        "Legacy": partial(_solve_model, partial(legacy.solve, model), model),
        "New": partial(_solve_model, partial(new.solve, model), model),
        "Persistent": partial(_solve_model, persistent.solve, model),
        **{name: partial(call, path) for name, call in COMMANDS.items()},
        "Arrays": case.solve_arrays,
    }
    expected, times = calls["Persistent"](**options), dict.fromkeys(calls)
    for name, call in calls.items():
        if call:
            seconds, value = _time_call(partial(call, **options))
            is_equal = math.isclose(value, expected, rel_tol=2e-4, abs_tol=2e-6)
            bench.require(is_equal, f"{label}, {name}: the value {value} is not {expected}")
            times[name] = max(seconds - start_up.get(name, 0.0), 1e-3)
    return times


def _measure_peer(bench, case, path):
    """Return the peer's table cell, and its time or infinity."""
    if case.options.get("method") == "local":
        local_peers.describe_version("Ipopt")  # exits if it is missing
        run = local_peers.solve_with_peer("Ipopt", case.model, LIMIT)
        if run.value is None:
            return "failed", math.inf
        return format_seconds(run.seconds), run.seconds
    if not bench.has_peer("SCIP"):
        return None, math.inf
    settings, workers = peers.Settings(PEER_LIMIT, THREADS, 1e-4, 1e-6), WorkerPool()
    try:  # SCIP does not poll its limit while it analyses a large quadratic form
        result = workers.call(3 * PEER_LIMIT, peers.solve_file, "SCIP", str(path), settings)
    except WorkerLostError:
        result = Result("time limit", PEER_LIMIT)
    workers.close()
    return format_time(result), result.seconds if result.proved else math.inf


def _time_call(call):
    """Return the minimum time of `call`, and its value."""
    times = []
    while len(times) < 2 or (len(times) < REPEAT_COUNT and sum(times) < REPEAT_SECONDS):
        started = time.perf_counter()
        value = call()
        times.append(time.perf_counter() - started)
    return min(times), value


def _solve_model(solve, model, **options):
    with gqbnb.preserve_values(model):
        results = solve(warmstart=False, **options)
        is_solved = str(results.extra_info["status"]).endswith("optimal")
        return (
            pyo.value(next(model.component_data_objects(pyo.Objective))) if is_solved else math.nan
        )


def _run_executable(path, **options):
    arguments = [f"{name}={value}" for name, value in options.items()]
    command = [SCRIPTS / "gqbnb", path.with_suffix(""), "-AMPL", *arguments]
    subprocess.run(command, capture_output=True, check=True)
    return float(
        path.with_suffix(".sol").read_text().partition("objective")[2].split()[0].strip(";,")
    )


def _run_command(path, **options):
    arguments = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    command = [SCRIPTS / "gqopt", "solve", path, "--json", *arguments]
    return json.loads(subprocess.run(command, capture_output=True).stdout)["objective"]


COMMANDS = {"`gqbnb`": _run_executable, "`gqopt`": _run_command}
