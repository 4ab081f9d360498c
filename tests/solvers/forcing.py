"""Send every fit to one solver, whichever would be chosen."""

from unittest.mock import patch

from skhmogp import _solvers
from skhmogp._solvers.em.routes.full_rank import spectrum


def only_solver(name):
    """A context in which `name` fits everything. Stored models of any solver still open."""
    return patch.object(_solvers, "candidates", lambda data, settings: [_solvers.SOLVERS[name]])


def at_full_rank():
    """A context in which the full-rank route keeps a fit, even if a few dimensions would do."""
    return patch.object(spectrum, "_FADING", 0.0)
