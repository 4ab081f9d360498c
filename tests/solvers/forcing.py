"""Send every fit to one solver, whichever would be chosen."""

from unittest.mock import patch

from skhmogp import _solvers


def only_solver(name):
    """A context in which `name` fits everything. Stored models of any solver still open."""
    return patch.object(_solvers, "candidates", lambda data, settings: [_solvers.SOLVERS[name]])
