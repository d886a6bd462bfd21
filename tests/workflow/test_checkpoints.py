"""A search that is stopped and resumed proves the optimum of an unbroken one."""

import errno
import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from models import circle_packing, quadratic_assignment
from pyomo_gqopt import InputError, OptionError
from pyomo_gqopt._methods.regions import Subdomain, export_regions, group_nodes
from pyomo_gqopt._methods.spatial import worker
from pyomo_gqopt._search import checkpoint_file
from pyomo_gqopt._search.node import Node
from pyomo_gqopt._search.parameters import PARAMETERS
from pyomo_gqopt._search.serialization import deserialize, serialize
from tests.modeling.helpers import build_market_split_model, solve
from tests.workflow.helpers import build_area_model
from tests.workflow.tree_models import TREE_MODELS

ROOT = Path(__file__).parents[2]
SCRIPT = """
import os, sys, time
from tests.workflow.tree_models import TREE_MODELS
from tests.modeling.helpers import solve
from pyomo_gqopt._search.checkpoint_file import CheckpointFile
from pyomo_gqopt._search.context import SolveContext
number = int(sys.argv[2])
def write(self, checkpoint, original=CheckpointFile.write):
    original(self, checkpoint)
    if number == 9 and len(checkpoint.cache.trees) and is_paused:
        os.kill(os.getpid(), number)
def count_nodes(self, nodes, original=SolveContext.count_nodes):
    if number == 15 and self.nodes <= 300 < self.nodes + nodes:
        os.kill(os.getpid(), number)
    original(self, nodes)
def should_stop(self, original=SolveContext.should_stop):
    global is_paused
    is_paused = is_paused or self.nodes > 300
    time.sleep(30 * (number == 9 and is_paused) or 0.1 * is_paused)
    return original(self)
SolveContext.count_nodes, SolveContext.should_stop = count_nodes, should_stop
CheckpointFile.write, is_paused = write, False
solve(TREE_MODELS["simplicial"][0](), method="simplicial", checkpoint=sys.argv[1])
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.ckpt"


@pytest.fixture(autouse=True)
def skip_trial_searches(monkeypatch):
    """They would solve these small models before the tree search starts."""
    monkeypatch.setattr(PARAMETERS, "trial_search_work", 0)
    monkeypatch.setattr(PARAMETERS, "pseudocost_search_work", 0)


def solve_tree_model(name, **options):
    build, defaults = TREE_MODELS[name]
    return solve(build(), **defaults | options)


solve_unbroken = functools.cache(solve_tree_model)


def assert_same_optimum(results, name):
    expected = solve_unbroken(name)
    assert results.extra_info.status == expected.extra_info.status == "optimal"
    assert results.incumbent_objective == pytest.approx(expected.incumbent_objective, 2e-4, 0)


def stop_midway(name, path, **options):
    node_limit = solve_unbroken(name).extra_info.nodes * 2 // 3
    results = solve_tree_model(name, checkpoint=path, node_limit=node_limit, **options)
    assert results.extra_info.status == "node limit"
    return results


def simulate_other_build(monkeypatch):
    monkeypatch.setattr(checkpoint_file, "_hash_build", lambda: "another build")


@pytest.mark.parametrize("name", TREE_MODELS)
def test_resumed_search_repeats_few_nodes(name, path):
    first, second = stop_midway(name, path), solve_tree_model(name, checkpoint=path)
    assert_same_optimum(second, name)
    node_count = first.extra_info.nodes + second.extra_info.nodes
    max_ratio = 1.4 if name in ("spatial", "scaled") else 1.2  # small LP-based trees are erratic
    assert node_count <= max_ratio * solve_unbroken(name).extra_info.nodes + 1
    finished = solve_tree_model(name, checkpoint=path)
    assert_same_optimum(finished, name)
    assert finished.extra_info.nodes == 0


@pytest.mark.parametrize(
    "name", ["spatial", "scaled", "sdp", "assignment", "outcome_space", "reduced_space"]
)
def test_other_build_resumes_from_open_nodes(name, path, monkeypatch):
    stop_midway(name, path)
    simulate_other_build(monkeypatch)
    solve_tree_model(name, checkpoint=path, node_limit=5)
    assert_same_optimum(solve_tree_model(name, checkpoint=path), name)


@pytest.mark.parametrize("is_other_build", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_symmetric_optimum_survives_stops_without_heuristics(
    seed, is_other_build, path, monkeypatch
):
    """The objective is invariant under rotations of a ring of 13 binaries."""
    monkeypatch.setattr("pyomo_gqopt._search.context.SolveContext.heuristics", False)
    monkeypatch.setattr(PARAMETERS, "root_separation_rounds", 0)
    weights = np.random.default_rng(seed).integers(-9, 10, 6).tolist()

    def compute_cost(x):
        pairs = ((i, k, w) for i in range(13) for k, w in enumerate(weights, 1))
        return sum(w * x[i] * x[(i + k) % 13] for i, k, w in pairs)

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(13), domain=pyo.Binary)
    model.count = pyo.Constraint(expr=sum(model.x.values()) == 6)
    model.cost = pyo.Objective(expr=compute_cost(model.x))
    bits = np.arange(2**13) >> np.arange(13)[:, None] & 1
    options = {"method": "spatial", "checkpoint": path, "warmstart": False}
    for run in range(3):
        solve(model, node_limit=3, seed=run, **options)
        if is_other_build:
            monkeypatch.setattr(checkpoint_file, "_hash_build", lambda run=run: str(run))
    results = solve(model, **options)
    assert results.extra_info.status == "optimal"
    assert results.incumbent_objective == compute_cost(bits)[bits.sum(axis=0) == 6].min()


@pytest.mark.parametrize("name", ["assignment", "reduced_space"])
def test_search_resumes_on_threads_and_on_executor(name, path):
    stop_midway(name, path, threads=2)
    solve_tree_model(name, checkpoint=path, node_limit=200, threads=3)
    with ThreadPoolExecutor(2) as executor:
        results = solve_tree_model(name, checkpoint=path, executor=executor)
    assert_same_optimum(results, name)


@pytest.mark.parametrize("is_other_build", [False, True])
@pytest.mark.parametrize("first_options", [{"rel_gap": 0.3}, {"cutoff": 1050}])
def test_bounds_pruned_under_other_options_are_searched_again(
    first_options, is_other_build, path, monkeypatch
):
    first = solve_tree_model("assignment", checkpoint=path, **first_options)
    assert first.objective_bound < 1090
    if is_other_build:
        simulate_other_build(monkeypatch)
    assert_same_optimum(solve_tree_model("assignment", checkpoint=path), "assignment")


def test_short_run_returns_and_keeps_saved_incumbent_and_bound(path):
    first = stop_midway("assignment", path)
    for _ in range(2):
        results = solve_tree_model("assignment", checkpoint=path, node_limit=0)
        assert results.incumbent_objective == first.incumbent_objective
        assert results.objective_bound == first.objective_bound


def test_method_without_tree_keeps_incumbent(path):
    first = solve(build_market_split_model(), checkpoint=path, solution_limit=1)
    second = solve(build_market_split_model(), checkpoint=path, node_limit=0)
    assert second.incumbent_objective == pytest.approx(first.incumbent_objective)


def test_infeasibility_is_resumed(path):
    model = build_area_model()
    model.large = pyo.Constraint(expr=model.x * model.y >= 10)
    statuses = [solve(model, checkpoint=path).extra_info.status for _ in range(2)]
    assert statuses == ["infeasible"] * 2


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [15, 9], ids=["SIGTERM", "SIGKILL"])
def test_signal_ends_process_and_leaves_checkpoint(number, path):
    process = subprocess.run([sys.executable, "-c", SCRIPT, str(path), str(number)], cwd=ROOT)
    assert process.returncode == -number
    results = solve_tree_model("simplicial", checkpoint=path)
    assert_same_optimum(results, "simplicial")
    assert 0 < results.extra_info.nodes < solve_unbroken("simplicial").extra_info.nodes


@pytest.mark.parametrize("is_other_build", [False, True])
@pytest.mark.parametrize("change", ["bound", "side", "coefficient", "sense", "domain"])
def test_checkpoint_of_other_model_is_refused(change, is_other_build, path, monkeypatch):
    solve(model := build_area_model(), checkpoint=path)
    content = path.read_bytes()
    if is_other_build:
        simulate_other_build(monkeypatch)
    {
        "bound": lambda: model.y.setub(4),
        "side": lambda: model.budget.set_value(model.x + model.y <= 7),
        "coefficient": lambda: model.budget.set_value(model.x + 1.000001 * model.y <= 6),
        "sense": lambda: model.area.set_sense(pyo.minimize),
        "domain": lambda: setattr(model.x, "domain", pyo.Reals),
    }[change]()
    with pytest.raises(InputError, match="checkpoint of another model"):
        solve(model, checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("is_other_build", [False, True])
@pytest.mark.parametrize("is_undefined", [False, True])
def test_sign_change_that_integral_probes_miss_is_refused(
    is_undefined, is_other_build, path, monkeypatch
):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(8), domain=pyo.Binary), pyo.Var(bounds=(0, 1))
    m.weight = pyo.Param(mutable=True, initialize=9)
    root = pyo.sqrt(m.y - 0.99999) if is_undefined else m.y
    m.cost = pyo.Objective(expr=sum(m.x.values()) + m.weight * m.x[1] * m.x[3] + root)
    solve(m, checkpoint=path)
    if is_other_build:
        simulate_other_build(monkeypatch)
    m.weight = -9
    with pytest.raises(InputError, match="checkpoint of another model"):
        solve(m, checkpoint=path)


def test_damaged_file_is_refused_or_read_intact(path):
    solve(build_area_model(), checkpoint=path)
    content, refusal_count = path.read_bytes(), 0
    positions = np.random.default_rng(0).integers(len(content), size=15).tolist()
    flipped = (content[:k] + bytes([content[k] ^ 16]) + content[k + 1 :] for k in positions)
    for damaged in (b"", b"x = 1\n", content[:-30], *flipped):
        path.write_bytes(damaged)
        try:
            assert solve(build_area_model(), checkpoint=path).incumbent_objective == pytest.approx(
                9
            )
        except InputError as error:
            assert "is damaged" in str(error) and path.read_bytes() == damaged
            refusal_count += 1
    assert refusal_count >= 10


def test_full_disk_loses_neither_incumbent_nor_file(path, monkeypatch, caplog):
    stop_midway("assignment", path)
    content = path.read_bytes()

    def fail_to_sync(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail_to_sync)
    results = solve_tree_model("assignment", checkpoint=path)
    assert_same_optimum(results, "assignment")
    assert "was not written: No space left on device" in results.extra_info.message
    assert [record.levelname for record in caplog.records] == ["ERROR"]
    assert path.read_bytes() == content and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solutions": 2}, "one solution"),
        ({"lazy_constraints": lambda point: []}, "lazy_constraints"),
        ({"checkpoint": "missing/search.ckpt"}, "directory does not exist"),
        ({"checkpoint": 3}, "not a path"),
    ],
)
def test_unsupported_checkpoint_is_refused(options, message, path):
    with pytest.raises(OptionError, match=message):
        solve(build_area_model(), **{"checkpoint": path} | options)


@pytest.mark.parametrize(
    ("name", "build", "optimum"),
    [
        ("layout", quadratic_assignment.build_model, 1098),
        ("packing", lambda: circle_packing.circle_packing(6), 13 / 36),
    ],
)
def test_file_of_format_version_1_resumes(name, build, optimum, path):
    shutil.copy(Path(__file__).with_name("files") / f"{name}.ckpt", path)
    assert solve(build(), checkpoint=path, node_limit=0).incumbent_objective is not None
    results = solve(build(), checkpoint=path)
    assert results.extra_info.status == "optimal"
    assert results.incumbent_objective == pytest.approx(optimum, 2e-4)


@pytest.mark.parametrize("seed", range(10))
def test_regions_cover_nodes_without_overlap(seed):
    random, root = np.random.default_rng(seed), np.array([[0.0] * 4, [1.0] * 4])
    boxes = [root.copy()]
    for _ in range(200):
        box, j = boxes[random.integers(len(boxes))], random.integers(4)
        boxes.append(box.copy())
        box[1, j] = boxes[-1][0, j] = random.uniform(*box[:, j])
    nodes = [Subdomain(random.random(), box) for box in boxes[::2]]
    regions = group_nodes(export_regions(nodes, root), root, 0.9)
    for bound, box in nodes:
        assert bound >= 0.9 or any(
            region.bound <= bound and (box.clip(*region.box) == box).all() for region in regions
        )
    assert len(regions) > 1
    assert sum(np.diff(region.box, axis=0).prod() for region in regions) <= 1


def test_compacted_nodes_resume_from_the_root_basis(path, monkeypatch):
    expected, sizes = solve_tree_model("spatial"), []
    for max_bytes in (worker._MAX_SAVED_BYTES, 0):
        monkeypatch.setattr(worker, "_MAX_SAVED_BYTES", max_bytes)
        path.unlink(missing_ok=True)
        solve_tree_model("spatial", checkpoint=path, node_limit=expected.extra_info.nodes // 3)
        sizes.append(path.stat().st_size)
    resumed = solve_tree_model("spatial", checkpoint=path)
    assert sizes[1] < sizes[0] and resumed.extra_info.status == "optimal"
    assert resumed.incumbent_objective == pytest.approx(expected.incumbent_objective, rel=2e-4)
    assert resumed.extra_info.nodes < expected.extra_info.nodes


def test_long_lists_are_serialized_by_columns():
    shared = np.arange(1000.0)
    nodes = [
        Node(k / 2, (bytes(k), np.full(3, k), shared, None if k % 2 else k)) for k in range(99)
    ]
    structure, chunks = serialize(nodes)
    data = b"".join(chunks)
    assert len(data) < 3 * shared.nbytes
    np.testing.assert_equal(restored := deserialize(structure, data), nodes)
    assert type(restored[5]) is Node and restored[5].node_data[2] is restored[6].node_data[2]


def test_padding_of_records_is_not_serialized():
    dtype = np.dtype([("op", np.int8), ("scale", float)], align=True)
    first, second = (np.frombuffer(bytearray([byte] * 32), dtype) for byte in (1, 2))
    first["op"] = second["op"] = first["scale"] = second["scale"] = 3
    assert serialize(first) == serialize(second)


def test_serialization_keeps_layout_and_refuses_foreign_classes():
    matrix = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    structure, chunks = serialize([Subdomain(-np.inf, matrix), matrix, {1: b"a"}])
    region, shared, others = deserialize(structure, b"".join(chunks))
    assert region.box is shared and shared.flags.f_contiguous and (shared == matrix).all()
    assert (type(region), region.bound, others) == (Subdomain, -np.inf, {1: b"a"})
    with pytest.raises(TypeError, match="not a class of this package"):
        deserialize(b'["object","subprocess:Popen",["dict"]]', b"")
