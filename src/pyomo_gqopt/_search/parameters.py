"""Private tuning values, for ablations: GQOPT_PARAMETERS="name=value name=value" overrides them.

No result's validity depends on them. Work is in estimated microseconds. A component may use its
`budget_fraction` of the total work, plus its `success_fraction` times its success rate.
"""

import os
from dataclasses import dataclass

from pyomo_gqopt._model.errors import OptionError


@dataclass(slots=True)
class Parameters:
    disabled_plugins: str = ""  # comma-separated class names from `_plugins/registry.py`
    disabled_presolvers: str = ""  # comma-separated function names from `_presolve/registry.py`

    time_slice_work: float = 10_000
    # The minimum work of the portfolio member with the larger gap, as a fraction of the leader's:
    # by default, and if the leader has stalled.
    follower_fraction: float = 0.03
    stalled_follower_fraction: float = 0.3
    delay_work: float = 300_000  # of the primary member, before a delayed one starts
    delayed_fraction: float = 0.15

    trial_search_work: float = 15_000  # four times as much if it closes half of the gap
    pseudocost_search_work: float = 60_000
    quick_obbt_work: float = 3000
    root_min_work: float = 1e5
    root_tightening_rounds: int = 12
    root_separation_rounds: int = 60
    quick_separation_rounds: int = 12
    root_cuts_per_round: int = 100
    max_restarts: int = 3

    cut_age_limit: int = 3  # nodes for which a slack cut stays in the LP
    node_optional_rounds: int = 2  # separation rounds at a node that could branch instead
    node_cuts_per_round: int = 10
    tree_cuts_budget_fraction: float = 0.01  # of all separators together
    tree_cuts_success_fraction: float = 0.15
    separator_budget_fraction: float = 0.005
    separator_success_fraction: float = 0.05
    cut_min_efficacy: float = 1e-4
    cut_max_parallelism: float = 0.9

    obbt_budget_fraction: float = 0.02
    obbt_success_fraction: float = 0.1
    node_obbt_columns: int = 10

    diving_gap_fraction: float = 0.5  # a slice continues with its open nodes up to this fraction
    nodes_between_plunges: int = 200
    reliability_threshold: float = 2  # observations after which a column needs no strong branching
    strong_branching_lookahead: int = 6
    strong_branching_iterations: int = 100
    strong_branching_budget_fraction: float = 0.33
    branching_midpoint_weight: float = 0.5

    heuristic_budget_fraction: float = 0.02
    heuristic_priority_fraction: float = 0.1  # added without an incumbent, or for a large gap
    heuristic_success_fraction: float = 0.6


def parse_parameters(text: str) -> Parameters:
    parameters = Parameters()
    for setting in text.split():
        name, _, value = setting.partition("=")
        try:
            setattr(parameters, name, Parameters.__annotations__[name](value))
        except (KeyError, ValueError):
            raise OptionError(f"GQOPT_PARAMETERS has the invalid setting {setting!r}.") from None
    return parameters


PARAMETERS = parse_parameters(os.environ.get("GQOPT_PARAMETERS", ""))
