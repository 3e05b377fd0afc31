"""`aoitorch COMMAND`, and `python -m aoitorch COMMAND`."""

import difflib
import runpy
import sys

import aoitorch
from aoitorch.cli.catalogue import COMMANDS
from aoitorch.cli.exits import exit_on_error
from aoitorch.cli.help import overview
from aoitorch.errors import InputError


def main() -> None:
    first, *rest = sys.argv[1:] or ["--help"]
    if first in ("help", "-h", "--help") and rest:
        first, rest = rest[0], ["--help", *rest[1:]]
    with exit_on_error():
        if first in ("help", "-h", "--help"):
            return print(overview())
        if first in ("--version", "-V"):
            return print(f"aoitorch {aoitorch.__version__}")
        if first not in COMMANDS:
            guess = [
                f"did you mean {one}? " for one in difflib.get_close_matches(first, COMMANDS, 1)
            ]
            raise InputError(
                f"{first[:80]} is not a command: {''.join(guess)}start with one of "
                + ", ".join(COMMANDS)
            )
    sys.argv[1:] = rest
    runpy.run_module(f"aoitorch.{first}", run_name="__main__")
    return None


if __name__ == "__main__":
    main()
