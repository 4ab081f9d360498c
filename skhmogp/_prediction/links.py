"""Between the user's values and the scaled curves that a solver fits.

A continuous value is transformed, centred and scaled. A whole number stays as it is; its
curve is then measured from an `offset`, which is its output's centre plus any log exposure.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.likelihoods import LIKELIHOODS, Likelihoods, by_likelihood
from .._numerics.types import Array
from .._table import Table
from .._table.rows import Data, Rows, ScalingError
from .._table.scaling import Scaling, common_scaling, output_scaling


def choose_scaling(table: Table, likelihoods: Likelihoods, normalized: bool) -> Scaling:
    """Outputs borrow centres and scales only from those of the same likelihood."""
    centre, scale = np.zeros(len(likelihoods.codes)), np.ones(len(likelihoods.codes))
    errors = []
    for likelihood, index in by_likelihood(likelihoods.of(table.rows.output), batched=False):
        part = table.take(index)
        outputs, codes = np.unique(part.rows.output, return_inverse=True)
        rows = replace(part.rows, output=codes)
        values = likelihood.transform(part.y)
        if likelihood.is_discrete:
            means = likelihood.rough_levels(values, rows)
            found = Scaling(
                np.r_[means, means.mean()],
                np.r_[np.ones(len(means)), np.hypot(1, means.std())],
                ScalingError(likelihood.centre_error),
            )
        else:
            part = replace(part, rows=rows, y=likelihood.rough_curve(values, rows))
            found = output_scaling(part) if normalized else common_scaling(part)
        centre[outputs], scale[outputs] = found.centre[:-1], found.scale[:-1]
        if likelihood is LIKELIHOODS[likelihoods.codes[-1]]:
            centre[-1], scale[-1] = found.centre[-1], found.scale[-1]
        errors.append(found.error)
    return Scaling(centre, scale, max(errors, key=lambda error: error.centre))


def scaled_data(table: Table, scaling: Scaling, likelihoods: Likelihoods) -> Data:
    codes, values = likelihoods.of(table.rows.output), table.y.copy()
    for likelihood, index in by_likelihood(codes, batched=False):
        values[index] = likelihood.transform(values[index])
    data = scaling.apply(replace(table, y=values))
    y = np.where(is_discrete(table.rows, likelihoods), values, data.y)
    return linked(replace(data, y=y), scaling, likelihoods)


def linked(data: Data, scaling: Scaling, likelihoods: Likelihoods) -> Data:
    """With each row's likelihood and offset."""
    rows = data.rows
    offset = is_discrete(rows, likelihoods) * scaling.of(rows.output)[0] + exposure_offset(
        rows, likelihoods
    )
    return replace(data, likelihood=likelihoods.of(rows.output), offset=offset)


def user_values(data: Data, scaling: Scaling, likelihoods: Likelihoods) -> Array:
    """The reverse of `scaled_data`."""
    centre, scale = scaling.of(data.rows.output)
    values = np.where(is_discrete(data.rows, likelihoods), data.y, centre + scale * data.y)
    for likelihood, index in by_likelihood(data.likelihood, batched=False):
        values[index] = likelihood.restore(values[index])
    return values


def log_jacobian(data: Data, scaling: Scaling, likelihoods: Likelihoods) -> float:
    """From the log density of the scaled values to that of the user's."""
    values, slopes = (
        user_values(data, scaling, likelihoods),
        -np.log(scaling.of(data.rows.output)[1]),
    )
    for likelihood, index in by_likelihood(data.likelihood, batched=False):
        slopes[index] += likelihood.log_slope(values[index])
    return float(slopes[data.rows.censored == 0].sum())


def is_discrete(rows: Rows, likelihoods: Likelihoods) -> Array:
    return likelihoods.have("is_discrete", rows.output)


def exposure_offset(rows: Rows, likelihoods: Likelihoods) -> Array:
    offset = np.zeros(len(rows))
    for likelihood, index in by_likelihood(likelihoods.of(rows.output), batched=False):
        offset[index] = likelihood.offset(rows.exposure[index])
    return offset
