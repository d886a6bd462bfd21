"""Sparse binary QPs and AC power flow, beside SCIP."""

import gzip
import tempfile
from pathlib import Path

from benchmarks.harness import create_comparison_table
from benchmarks.suites.power_flow_models import build_power_flow, generate_network

THREADS, LIMIT, PEERS = 1, 10, ["SCIP"]
LIBRARIES = "minlplib_medium", "minlplib_functions_medium", "minlplib_large"
FAMILIES = {"Sparse binary QPs": ("chimera",), "AC power flow": ("powerflow", "transswitch")}
BUS_COUNTS = 118, 300
METHOD = f"Each solver has {LIMIT} s."
GENERATED = (
    f"Random networks as bus injections, in volts and watts, without bounds on angles. {METHOD}"
)


def run(bench):
    tables = []
    for title, prefixes in FAMILIES.items():
        instances = {
            name: (bench.data / library / name, published)
            for library in LIBRARIES
            for name, published in bench.load_optima(library).items()
            if name.startswith(prefixes)
        }
        files = [instances[name] for name in bench.select_cases(instances)]
        if comparisons := bench.compare_files(files, LIMIT, PEERS):
            tables.append(create_comparison_table(title, METHOD, comparisons))
    if comparisons := compare_generated_networks(bench):
        tables.append(create_comparison_table("Generated networks", GENERATED, comparisons))
    return tables


def compare_generated_networks(bench):
    cases = {
        f"{style}-{count}": (count, style)
        for count in BUS_COUNTS
        for style in ("polar", "rectangular")
    }
    with tempfile.TemporaryDirectory() as directory:
        files, uncompressed_path = [], Path(directory, "model.nl")
        for name in bench.select_cases(cases):
            count, style = cases[name]
            model = build_power_flow(generate_network(count), style, volts=230e3, watts=1e8)
            model.write(str(uncompressed_path))
            path = Path(directory, f"{name}.nl.gz")  # SCIP reads this format itself
            path.write_bytes(gzip.compress(uncompressed_path.read_bytes()))
            files.append((path, None))
        return bench.compare_files(files, LIMIT, PEERS)
