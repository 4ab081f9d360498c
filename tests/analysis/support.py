"""Small tables with known effects, as coded rows."""

from dataclasses import replace

import numpy as np

from skhmogp._table.rows import Rows
from skhmogp.analysis._design import Design
from skhmogp.analysis._response import Values
from skhmogp.analysis._significance import significance


def grid_rows(n_outputs, sizes=(3, 3), points=6, crossed=False):
    group = np.repeat(np.arange(len(sizes)), sizes)
    replica = np.arange(len(group)) % (sizes[0] if crossed else len(group))
    output, curve, step = np.indices((n_outputs, len(group), points)).reshape(3, -1)
    return Rows(
        output, replica[curve, None], step[:, None] / max(points - 1, 1), group[curve, None]
    )


def noise(rows, rng, replica=1.0):
    """White noise of deviation 1, and a level and a slope for each curve."""
    draws = rng.normal(size=(2, rows.output.max() + 1, rows.replica.max() + 1))
    level, slope = draws[:, rows.output, rows.replica[:, -1]]
    return rng.normal(size=len(rows)) + replica * (level + slope * rows.x[:, 0])


def bump(rows):
    return np.exp(-0.5 * ((rows.x[:, 0] - 0.6) / 0.3) ** 2)


def scattered(rows, rng):
    return replace(rows, x=rng.random(rows.x.shape))


def run(rows, y, column=0, likelihood="gaussian", known=None):
    names = np.broadcast_to(likelihood, rows.output.max() + 1)
    known = np.zeros(len(y)) if known is None else known
    return significance(Design(rows, column), Values(y.astype(float), known, 0.0 * y, names))


def p_values(*args, **options):
    return run(*args, **options).p_value


def assert_honest(p_value, lowest=0.025):
    """Within three standard errors of 5%, and without a pile-up at the smallest values."""
    error = 3 * np.sqrt(0.05 / p_value.size)
    assert min(lowest, 0.05 - error) <= np.mean(p_value < 0.05) <= 0.05 + error
    assert np.sum(p_value < 0.001) <= 2 + 0.004 * p_value.size
