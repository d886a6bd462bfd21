"""Loads a command's model from a model file or a Python script."""

import argparse
from pathlib import Path
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_gqopt._interfaces.pyomo.scripts import load_script_model
from pyomo_gqopt._io.models import read_file
from pyomo_gqopt._io.nl.names import find_name_file
from pyomo_gqopt._io.source import get_format_suffix
from pyomo_gqopt._model.errors import OptionError


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        help="an .lp, .mps, .qps, .qplib or .nl file, gzipped or not, or a .py model",
    )
    group = parser.add_argument_group("Python models (the file is run, so it must be trusted)")
    group.add_argument(
        "--model", metavar="NAME", help="the name of the model, or of a function that returns it"
    )
    group.add_argument("--data", type=Path, metavar="FILE", help="the data of an AbstractModel")


def is_script(arguments: argparse.Namespace) -> bool:
    return arguments.file.suffix.lower() == ".py"


def list_input_files(arguments: argparse.Namespace) -> list[Path | None]:
    files = [arguments.file, arguments.data]
    if get_format_suffix(arguments.file) == ".nl":
        files += [find_name_file(arguments.file, suffix) for suffix in (".col", ".row")]
    return files


def load_model(arguments: argparse.Namespace) -> Any:
    """Return the Pyomo model of a script, and otherwise a ModelFile."""
    if is_script(arguments):
        return load_script_model(arguments.file, arguments.model, arguments.data)
    if arguments.model or arguments.data:
        raise OptionError("--model and --data are for .py files only.")
    with PauseGC():
        return read_file(arguments.file)


def require_pyomo_model(model: Any, arguments: argparse.Namespace) -> Any:
    from pyomo_gqopt._interfaces.pyomo.files.reading import convert_to_pyomo

    return model if is_script(arguments) else convert_to_pyomo(model, arguments.file.name)


def get_component_name(component: Any, arguments: argparse.Namespace) -> str:
    """Return the user's name for a variable or row. For a model file it is the Pyomo index."""
    from_file = not is_script(arguments) and component.parent_block() is component.model()
    return component.index() if from_file else component.name
