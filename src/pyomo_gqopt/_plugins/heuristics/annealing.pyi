from pyomo_gqopt._model.arrays import Floats, Ints

def run_sweeps(
    starts: Ints,
    neighbours: Ints,
    couplings: Floats,
    temperatures: Floats,
    x: Floats,
    slopes: Floats,
    seed: int,
) -> None: ...
def run_guided_sweeps(
    starts: Ints,
    neighbours: Ints,
    couplings: Floats,
    slopes: Floats,
    groups: Ints,
    selected: Ints,
    sweep_count: int,
    seed: int,
) -> list[int]: ...
