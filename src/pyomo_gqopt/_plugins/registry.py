"""The plugins of the spatial search, in calling order: log name -> module.Class in this package.

A plugin's class has a static `accepts(lifted)`, and is constructed from its name and the host.
"""

import functools
import importlib
from typing import Any

from pyomo_gqopt._model.errors import OptionError
from pyomo_gqopt._search.parameters import PARAMETERS

SEPARATORS = {
    "multilinear cuts": "separators.multilinear.MultilinearCuts",
    "odd-cycle cuts": "separators.cycles.CycleCuts",
    "Gomory cuts": "separators.mixed_integer_rounding.GomoryCuts",
    "MIR and flow cover cuts": "separators.mixed_integer_rounding.AggregatedCuts",
    "cover cuts": "separators.covers.CoverCuts",
    "zero-half cuts": "separators.mixed_integer_rounding.ZeroHalfCuts",
    "eigenvector cuts": "separators.eigenvectors.EigenvectorCuts",
}
PROPAGATORS = {
    "reduced-cost fixing": "propagators.duals.ReducedCostFixing",
    "LP bound tightening": "propagators.duals.ObbtPropagator",
}
HEURISTICS = {
    "jump search": "heuristics.jump_search.JumpSearchHeuristic",
    "multistart": "heuristics.multistart.Multistart",
    "dives and neighbourhoods": "heuristics.neighbourhoods.NeighbourhoodSearch",
}


def create_plugins(table: dict[str, str], host: Any) -> list[Any]:
    """Construct the enabled plugins of `table` that accept the problem of `host`."""
    classes = {name: _load_class(path, PARAMETERS.disabled_plugins) for name, path in table.items()}
    return [cls(name, host) for name, cls in classes.items() if cls and cls.accepts(host.lifted)]


@functools.cache
def _load_class(path: str, disabled_plugins: str) -> Any:
    """Return the class at `path`, or None if it is disabled."""
    disabled = {*filter(None, disabled_plugins.split(","))}
    paths = (SEPARATORS | PROPAGATORS | HEURISTICS).values()
    if unknown := disabled - {each.rpartition(".")[2] for each in paths}:
        raise OptionError(f"disabled_plugins has the unknown class {min(unknown)!r}.")
    module, _, name = f"{__package__}.{path}".rpartition(".")
    return None if name in disabled else getattr(importlib.import_module(module), name)
