"""The validated options that every entry point shares."""

import contextlib
import difflib
import math
import numbers
import os
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from typing import Any

from pyomo_gqopt._model.errors import OptionError
from pyomo_gqopt._model.tolerances import FEASIBILITY

CHOICES = {
    "method": (
        "auto",
        "qcr",
        "ndqcr",
        "sdp",
        "outcome_space",
        "simplicial",
        "perspective",
        "spatial",
        "reduced_space",
        "decomposition",
        "rpm",
        "pose",
        "local",
    ),
    "subsolver": ("auto", "highs", "gurobi"),
    "sdp_solver": ("auto", "mosek", "cvxpy", "builtin"),
}
# These do not apply to the array functions.
OBJECTIVE_OPTIONS = ("cutoff", "objective_target", "bound_target")
MODEL_OPTIONS = (
    "solutions",
    "feasibility_tol",
    *OBJECTIVE_OPTIONS,
    "solution_limit",
    "checkpoint",
    "certificate",
    "log_file",
)
# Below this range rounding decides, and above it an integral row would admit wrong solutions.
FEASIBILITY_RANGE = 1e-10, 1e-2
_INFINITE_OBJECTIVE = 1e50


class ValuesBySense(dict[int, float | None]):
    """The values of an option for a minimisation (key 1) and a maximisation (key −1)."""


def count_usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class Options:
    time_limit: float = math.inf
    node_limit: float = math.inf
    rel_gap: float = 1e-4
    abs_gap: float = 1e-6
    threads: int = field(default_factory=count_usable_cores)
    seed: int = 0
    method: str = "auto"
    subsolver: str = "auto"
    sdp_solver: str = "auto"
    executor: Executor | None = None
    solutions: int = 1
    feasibility_tol: float = FEASIBILITY
    cutoff: float | ValuesBySense | None = None
    objective_target: float | ValuesBySense | None = None
    bound_target: float | None = None
    solution_limit: float = math.inf
    memory_limit: float = 500.0  # of the node queue, in MB
    checkpoint: str | None = None
    certificate: str | None = None
    log_file: str | None = None
    # If so, a model's `abs_gap` shrinks with the size of its objective. This is not an option.
    has_default_abs_gap: bool = False
    # Another solver's iteration limit, which applies under `method="local"`. Not an option either.
    local_iteration_limit: float = math.inf

    @classmethod
    def parse(
        cls,
        given: Mapping[str, Any],
        synonyms: Mapping[str, str] | None = None,
        for_model: bool = False,
    ) -> "Options":
        """Validate user options. None selects the default, and numbers may be strings.

        For a misspelling of a key of `synonyms`, the error suggests the option that it maps to.
        """
        valid_names = [name for name in OPTION_NAMES if for_model or name not in MODEL_OPTIONS]
        for name in given:
            if name not in valid_names:
                suggestions = {**(synonyms or {}), **{option: option for option in valid_names}}
                matches = difflib.get_close_matches(
                    str(name).lower(), suggestions, n=1, cutoff=0.75
                )
                hint = f"; the nearest is {suggestions[matches[0]]!r}" if matches else ""
                raise OptionError(
                    f"Unknown option {name!r}{hint}. The options are {', '.join(valid_names)}."
                )
        values = {k: _validate_option(k, v) for k, v in given.items() if v is not None}
        if "checkpoint" in values and values.get("solutions", 1) > 1:
            raise OptionError(
                f"A checkpoint holds one solution, but solutions={given['solutions']}."
            )
        if "certificate" in values and values.get("method") == "local":
            raise OptionError("method='local' proves nothing, so it has no certificate.")
        return cls(**values, has_default_abs_gap="abs_gap" not in values)

    def remove_stop_criteria(self, **changes: Any) -> "Options":
        """Return the options for a subproblem, whose objective values mean something else."""
        unset: dict[str, Any] = dict.fromkeys([*OBJECTIVE_OPTIONS, "log_file"])
        return replace(self, **unset, solution_limit=math.inf, **changes)

    def get_signed_value(self, name: str, sense: int) -> float | None:
        """Return an option of `OBJECTIVE_OPTIONS` as a value of the minimisation, or None."""
        value = getattr(self, name)
        value = value.get(sense) if isinstance(value, ValuesBySense) else value
        return None if value is None else sense * value

    def compute_allowed_gap(self, value: float) -> float:
        """Return the maximum gap at which `value` counts as optimal."""
        # The minimum of 1e-12 is the rounding error of evaluating an objective twice.
        return max(self.abs_gap, max(min(self.rel_gap, 1.0), 1e-12) * abs(value))

    def compute_cutoff(self, value: float) -> float:
        """Return the minimum bound that proves `value` optimal."""
        return value if value == math.inf else value - self.compute_allowed_gap(value)


_DERIVED_FIELDS = "has_default_abs_gap", "local_iteration_limit"
OPTION_NAMES = tuple(o.name for o in fields(Options) if o.name not in _DERIVED_FIELDS)


def validate_choice(name: str, value: Any, allowed: tuple[str, ...]) -> str:
    """Return `value` if it is one of `allowed`, in any letter case."""
    if isinstance(value, str) and value.lower() in allowed:
        return value.lower()
    raise OptionError(f"{name}={value!r} is not one of {', '.join(allowed)}.")


def _validate_option(name: str, value: Any) -> Any:
    if name in CHOICES:
        return validate_choice(name, value, CHOICES[name])
    if name == "executor":
        return _validate_executor(value)
    if isinstance(value, ValuesBySense):
        return ValuesBySense({sense: _validate_option(name, each) for sense, each in value.items()})
    if name == "log_file" and value == "":
        return None
    if name in ("checkpoint", "certificate", "log_file"):
        if not (isinstance(value, str | os.PathLike) and os.fspath(value)):
            raise OptionError(f"{name}={value!r} is not a path.")
        return os.path.abspath(value)
    number = _parse_number(name, value)
    if name in OBJECTIVE_OPTIONS:  # other solvers' defaults are huge numbers
        return number if abs(number) < _INFINITE_OBJECTIVE else None
    min_tolerance, max_tolerance = FEASIBILITY_RANGE
    if name == "feasibility_tol" and not min_tolerance <= number <= max_tolerance:
        raise OptionError(
            f"{name}={value!r} must be between {min_tolerance:g} and {max_tolerance:g}."
        )
    min_value = 1 if name in ("threads", "solutions", "solution_limit") else 0
    if number < min_value:
        raise OptionError(f"{name}={value!r} must be at least {min_value}.")
    if math.isinf(number):
        if name.endswith("_limit"):
            return number
        raise OptionError(f"{name}={value!r} must be finite.")
    if name in ("threads", "seed", "node_limit", "solutions", "solution_limit"):
        if number != int(number):
            raise OptionError(f"{name}={value!r} must be an integer.")
        return int(number)
    return number


def _parse_number(name: str, value: Any) -> float:
    if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):
            if not math.isnan(number := float(value)):
                return number
    raise OptionError(f"{name}={value!r} is not a number.")


def _validate_executor(value: Any) -> Executor:
    # A Dask client is not an Executor itself, but provides one.
    executor = value.get_executor(pure=False) if hasattr(value, "get_executor") else value
    if not isinstance(executor, Executor):
        raise OptionError(f"executor={value!r} is not a concurrent.futures.Executor.")
    client = getattr(executor, "_client", None)
    if getattr(client, "status", None) in ("closing", "closed"):
        raise OptionError("The Dask client that was given as executor is closed.")
    if getattr(client, "asynchronous", False):
        raise OptionError("The Dask client that was given as executor must not be asynchronous.")
    return executor
