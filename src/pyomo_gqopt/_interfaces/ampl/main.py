"""The executable gqbnb, which follows AMPL's protocol: it reads STUB.nl and writes STUB.sol."""

import sys
from collections.abc import Sequence

import pyomo_gqopt
from pyomo_gqopt._interfaces.ampl.arguments import USAGE, parse_request
from pyomo_gqopt._interfaces.process import reduce_garbage_collection
from pyomo_gqopt._interfaces.pyomo.scipy_import import import_scipy
from pyomo_gqopt._interfaces.pyomo.solver import NAME
from pyomo_gqopt._model.errors import GqoptError, OptionError

_VERSION = f"{NAME} {pyomo_gqopt.__version__}"


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit code. An error writes no .sol file, which would imply a result."""
    arguments = [*(sys.argv[1:] if argv is None else argv)]
    if {"-v", "--version"} & {*arguments} or arguments == ["version"]:
        print(_VERSION)
        return 0
    if {"-=", "-?", "-h", "--help"} & {*arguments}:
        print(USAGE)
        return 0
    if argv is None:
        reduce_garbage_collection()
    import_scipy()
    # Imported late, since Pyomo's timeout for -v is five seconds and SciPy is slow to import.
    from pyomo_gqopt._interfaces.cli.output import run_with_sigterm

    return run_with_sigterm(lambda: _run_solver(arguments))


def _run_solver(arguments: list[str]) -> int:
    from pyomo_gqopt._interfaces.ampl.results import solve_stub
    from pyomo_gqopt._interfaces.cli.output import ExitCode, print_to_stderr

    try:
        request = parse_request(arguments)
        if request.prints_version:
            print(_VERSION)
        return solve_stub(request)
    except GqoptError as error:
        print_to_stderr(f"{NAME}: {error}")
        return ExitCode.USAGE if isinstance(error, OptionError) else ExitCode.ERROR
