from pyomo_gqopt._model.arrays import Floats, Ints

def run_dual_ascent(
    starts: Ints,
    edges: Ints,
    coefficients: Floats,
    sides: Floats,
    steps: Floats,
    multipliers: Floats,
    t: Floats,
    shifts: Floats,
    iteration_count: int,
) -> None: ...
def join_vertices(
    vertex_count: int, first: Ints, second: Ints, t: Floats
) -> tuple[Floats, Ints]: ...
def find_violated_cycles(
    starts: Ints,
    neighbours: Ints,
    edges: Ints,
    t: Floats,
    sources: Ints,
    known_keys: Ints,
    max_visits: int,
    max_arcs: int,
) -> tuple[Ints, Ints, Floats, Ints, int]: ...
