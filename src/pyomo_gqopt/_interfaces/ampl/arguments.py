"""The command line and the environment variable of the executable gqbnb."""

import os
import re
import shlex
from typing import Any, NamedTuple

from pyomo_gqopt._interfaces.pyomo.options.translation import translate_options
from pyomo_gqopt._interfaces.pyomo.solver import CALLBACK_OPTIONS, NAME, OPTION_NAMES
from pyomo_gqopt._model.errors import OptionError

# The bits of wantsol.
WRITE_FILE, PRINT_VALUES, PRINT_DUALS, OMIT_MESSAGE = 1, 2, 4, 8

_PYTHON_ONLY_OPTIONS = ("executor", "solutions", *CALLBACK_OPTIONS)
USAGE = f"""usage: {NAME} [-oFILE] STUB[.nl] [-AMPL] [name=value ...]

  -AMPL, -s   write the solution to STUB.sol
  -oFILE      write it to FILE
  -v          show the version
  -=          show this help

  objno=N     optimise the N-th objective (default 1), or none if N is 0
  outlev=0    turn the log off
  version     show the version before the solve
  wantsol=N   a sum of 1 (write STUB.sol), 2 (print the values), 4 (the duals) and 8 (no message)

Options also come from the environment variable {NAME}_options.
The others are {", ".join(name for name in OPTION_NAMES if name not in _PYTHON_ONLY_OPTIONS)}."""


class Request(NamedTuple):
    stub: str
    solution_path: str | None  # of -o
    output_bits: int
    objective_number: int | None
    prints_version: bool
    prints_log: bool
    options: dict[str, Any]


def parse_request(argv: list[str]) -> Request:
    """The command line overrides the environment variable."""
    flags, words, solution_path, remaining = set(), [], None, iter(argv)
    for argument in remaining:
        if argument.startswith("-o"):
            if not (solution_path := argument[2:] or next(remaining, "")):
                raise OptionError("The flag -o needs the name of the solution file.")
        elif re.match(r"-[^\d.]", argument):
            flags.add(argument)
        else:
            words.append(argument)
    if unknown := flags - {"-AMPL", "-s", "-e"}:
        raise OptionError(f"Unknown flag {min(unknown)}.\n{USAGE}")
    if not words:
        raise OptionError(f"No model was given.\n{USAGE}")
    options = _parse_options(_read_environment_arguments()) | _parse_options(words[1:])
    bits = _pop_count(options, "wantsol") or 0
    if solution_path or "-s" in flags:
        bits |= WRITE_FILE
    return Request(
        words[0],
        solution_path,
        WRITE_FILE | OMIT_MESSAGE if "-AMPL" in flags else bits,
        _pop_count(options, "objno"),
        bool(_pop_count(options, "version")),
        options.pop("outlev", "1") != "0",
        options,
    )


def _read_environment_arguments() -> list[str]:
    text = os.environ.get(f"{NAME}_options", "")
    try:
        return shlex.split(text, posix=os.name == "posix")
    except ValueError as error:
        raise OptionError(f"{NAME}_options={text!r} cannot be read: {error}.") from None


def _parse_options(arguments: list[str]) -> dict[str, Any]:
    """Parse "name=value", "name = value", "name value" and the single word "version"."""
    tokens = [token for argument in arguments for token in argument.split("=", 1) if token][::-1]
    values = {}
    while tokens:
        name = tokens.pop()
        if name == "version" and not (tokens and tokens[-1].isdecimal()):
            tokens.append("1")
        if not tokens:
            raise OptionError(
                f"The options {' '.join(arguments)!r} are not of the form name=value."
            )
        # JuMP passes a string with its quotes.
        values[name] = re.sub(r"""^(["'])(.*)\1$""", r"\2", tokens.pop())
    options = translate_options(values)
    for name in _PYTHON_ONLY_OPTIONS:
        if options.get(name, "1") != "1":
            raise OptionError(f"The option {name} needs `import pyomo_gqopt` in a Python script.")
    return options


def _pop_count(options: dict[str, Any], name: str) -> int | None:
    if (value := options.pop(name, None)) is not None and not re.fullmatch(r"\d{1,9}", value):
        raise OptionError(f"{name}={value!r} must be an integer from 0 to 999999999.")
    return None if value is None else int(value)
