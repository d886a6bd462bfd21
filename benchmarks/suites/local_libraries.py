"""One local solve to convergence, beside Ipopt and the library POUNCE."""

from functools import partial
from statistics import geometric_mean

from benchmarks import local_models
from benchmarks.harness import Table, format_seconds, gqbnb, local_peers
from benchmarks.harness.results import get_instance_name
from benchmarks.suites.large_nlps import LIBRARY, has_integers
from pyomo_gqopt import read_model

THREADS = 1
LIMIT, STRIDE, PEERS = 4, 3, ("Ipopt", "POUNCE")
METHOD = (
    'gqbnb with `method="local"`, {versions} (the wheel `pounce-solver`), all through Pyomo, from '
    "the same initial values and for {limit:g} s. The large models are every third continuous one "
    "of the set. Ratios are geometric means over the models on which both converge, to any local "
    "optimum. A peer's process time leaves out Pyomo's files, as a call of its library would; "
    "gqbnb's time always includes reading the Pyomo model."
)


def list_cases(bench):
    """Return the size class, the name and the builder of each model."""
    cases = [
        ("small", f"flash, {name}", partial(local_models.build_flash, *arguments))
        for name, arguments in local_models.FLASH_VARIANTS.items()
    ]
    cases += [
        ("small", f"descent, seed {seed}", partial(local_models.build_descent, seed))
        for seed in range(4)
    ]
    paths = [bench.data / LIBRARY / name for name in bench.load_optima(LIBRARY)]
    for path in [path for path in paths if not has_integers(path)][::STRIDE]:
        cases.append(("large", get_instance_name(path.name), partial(read_model, path)))
    return bench.select_cases(cases, lambda case: case[1])


def measure_model(bench, name, model, limit):
    """Return the LocalRun of each solver."""
    options = {"method": "local", "threads": THREADS, "time_limit": limit}
    result, error = gqbnb.solve_model(model, options)
    bench.require(error is None, f"{name}: {error}")
    value = result.value if result.status == "locally optimal" else None
    runs = {"gqbnb": local_peers.LocalRun(value, result.seconds, result.seconds)}
    return runs | {peer: local_peers.solve_with_peer(peer, model, limit) for peer in PEERS}


def compare_with_peer(peer, measurements):
    """Return the counts of models and of converged runs, and gqbnb's two time ratios."""
    pairs = [(runs["gqbnb"], runs[peer]) for runs in measurements]
    counts = [sum(pair[side].value is not None for pair in pairs) for side in (0, 1)]
    both = [pair for pair in pairs if None not in (pair[0].value, pair[1].value)]
    ratios = [
        f"{geometric_mean(own.seconds / getattr(run, field) for own, run in both):.2f}"
        if both
        else None
        for field in ("seconds", "process_seconds")
    ]
    return [len(pairs), *counts, *ratios]


def run(bench):
    versions, limit = map(local_peers.describe_version, PEERS), bench.cap_time_limit(LIMIT)
    method = METHOD.format(versions=" and ".join(versions), limit=limit)
    by_size, model_rows = {}, []
    for size, name, build in list_cases(bench):
        runs = measure_model(bench, name, build(), limit)
        by_size.setdefault(size, []).append(runs)
        cells = [cell for run in runs.values() for cell in (run.value, format_seconds(run.seconds))]
        model_rows.append([name, *cells])
    rows = [
        [size, peer, *compare_with_peer(peer, measurements)]
        for size, measurements in by_size.items()
        for peer in PEERS
    ]
    headline = " ".join(
        f"Of {count} {size} models, gqbnb converges on {own} and {peer} on {other}; gqbnb takes "
        f"{ratio} times its time."
        for size, peer, count, own, other, ratio, _ in rows
    )
    columns = ["Size", "Peer", "Models", "gqbnb converges", "The peer converges"]
    columns += ["gqbnb's time over the peer's", "Over its process's"]
    model_columns = [f"{solver} {k}" for solver in ("gqbnb", *PEERS) for k in ("value", "time")]
    return [
        Table("By size", method, columns, rows, headline=headline),
        Table(
            "Each model",
            "A value is missing where the solver did not converge.",
            ["model", *model_columns],
            model_rows,
        ),
    ]
