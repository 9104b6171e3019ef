"""The command line of a benchmark whose arguments are all optional, and go by position."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any


def call_with_arguments(main: Callable[..., Any]) -> Any:
    """Each of `main`'s parameters takes the type of its default, or else text."""
    parser = argparse.ArgumentParser(description=inspect.getmodule(main).__doc__)
    for name, parameter in inspect.signature(main).parameters.items():
        kind = str if parameter.default is None else type(parameter.default)
        parser.add_argument(name, nargs="?", type=kind, default=parameter.default, help="default: %(default)s")
    return main(**vars(parser.parse_args()))
