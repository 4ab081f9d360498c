"""Steady a variance that rests on few units, by what else is known of it.

This is the moderation of Smyth (Stat. Appl. Genet. Mol. Biol. 3, 2004), done twice. Many outputs
say how noisy one usually is. They also say, for each probe, how well an output's other residuals
foretell the variance of that probe, and in what ratio.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import betaln, softmax

from ..._numerics.types import Array
from .._design.layout import spread_over
from .estimates import Estimates

_BIN, _MOST_BINS, _PRIOR_OUTPUTS = 150, 12, 1000
# The reciprocals of a prior's degrees of freedom to choose among.
_SCATTERS = np.array([0.0, 0.015, 0.04, 0.08, 0.15, 0.25, 0.45, 0.8, 1.5, 4.0])
# Alone, an output's other residuals may treble a variance's degrees of freedom, up to this.
_AMPLE_DF, _LARGE_FAMILY = 10.0, 20


@dataclass(frozen=True)
class Noise:
    """Each output's sum of squares, its df and its excess kurtosis, and what a prior lends it."""

    squares: Array
    df: Array
    kurtosis: Array
    lent_squares: Array | float = 0.0
    lent_df: Array | float = 0.0

    def with_prior(self, level: Array) -> Noise:
        """For outputs in one unit. The typical variance may change with their level."""
        (usable,) = np.nonzero((self.df > 0.5) & (self.squares > 0))
        if not len(usable):
            return self
        usable = spread_over(usable[np.argsort(level[usable], kind="stable")], 4 * _PRIOR_OUTPUTS)
        count = np.clip(len(usable) // _BIN, 1, _MOST_BINS) if np.ptp(level) else 1
        fits = []
        for own in np.array_split(usable, count):
            df = self.df[own, None]
            typical, scatter = _prior(self.squares[own, None] / df, df, np.full(df.shape, np.inf))
            fits.append([np.median(level[own]), np.log(typical[0]), np.log(scatter[0])])
        levels, *logs = np.array(fits).T
        typical, scatter = (np.exp(np.interp(level, levels, row)) for row in logs)
        lent = (1 - 1 / len(usable)) / (scatter + count / self.df[usable].sum())
        return replace(self, lent_squares=typical * lent, lent_df=lent)

    @property
    def variance(self) -> Array:
        return (self.squares + self.lent_squares) / (self.df + self.lent_df).clip(1e-6)

    def besides(self, estimates: Estimates) -> tuple[Array, Array]:
        """The variance and degrees of freedom of what each probe's own variance leaves unused."""
        squares, df = self.squares[:, None], self.df[:, None]
        left = (df - estimates.df).clip(0)
        # Satterthwaite's count is rough, so the difference of the sums is kept within reason.
        mean = squares / df.clip(1e-6)
        squares = (squares - estimates.df * estimates.noise).clip(
            0.2 * left * mean, 5 * left * mean
        )
        left = left + np.reshape(self.lent_df, (-1, 1)) + 1e-6
        return (squares + np.reshape(self.lent_squares, (-1, 1))) / left + 1e-250, left


def moderated(estimates: Estimates, noise: Noise, dependence: Array, family: Array) -> Estimates:
    """By the other outputs, and then, where a probe's `family` is not 0, by the output itself.

    The others lend nothing that is the output's own, or that they share with it by `dependence`.
    So one output alone gets nothing from them, and the loan grows with every further one.
    """
    rest, most = noise.besides(estimates)
    # Under heavy tails, a probe that rests on few values may hold a wild one.
    worth = 1 / (1 / most + noise.kurtosis[:, None] / (2 * estimates.df.clip(1)))
    some = spread_over(np.arange(len(rest)), _PRIOR_OUTPUTS)
    df = (estimates.df * estimates.known * (most > 0.5))[some]
    count = np.count_nonzero(df, axis=0).clip(1)
    pooled = estimates
    if count.max() > 1:
        ratio, scatter = _prior((estimates.noise / rest)[some].clip(max=1e12), df, most[some])
        shared = dependence + (1 - dependence) / count
        error = shared * count / df.sum(axis=0).clip(1e-3)
        pooled = _blend(estimates, ratio * rest, (1 - shared) / (scatter + 1 / worth + error))
    if not family.any():
        return pooled
    prior, lent = _own_loan(estimates, rest, worth, family)
    result = _blend(pooled, prior, (lent - (pooled.df - estimates.df)).clip(0))
    # The output's other residuals are taken on trust, so they never lower a variance.
    return replace(result, noise=np.maximum(result.noise, pooled.noise))


def _own_loan(estimates: Estimates, rest: Array, most: Array, family: Array) -> tuple[Array, Array]:
    """Along a long curve a family has many probes, which moderate each other as outputs do."""
    lent = np.minimum(np.minimum(_AMPLE_DF - estimates.df, 2 * estimates.df), most) * (family > 0)
    prior = np.maximum(rest, estimates.working)
    for number in np.flatnonzero(np.bincount(family)[1:] >= _LARGE_FAMILY) + 1:
        own = family == number
        df = (estimates.df * estimates.known)[:, own].T
        typical, scatter = _prior(estimates.noise[:, own].T, df, np.full(df.shape, np.inf))
        # Neighbours overlap, so only a part of their degrees of freedom are new.
        learned = 1 / (scatter + 5 / df.sum(axis=0).clip(1e-3))[:, None]
        learned = np.minimum(learned, most[:, own])
        prior[:, own] = np.where(learned > lent[:, own], typical[:, None], prior[:, own])
        lent[:, own] = np.maximum(learned, lent[:, own])
    return prior, lent


def _blend(estimates: Estimates, prior: Array, lent: Array) -> Estimates:
    df = estimates.df + lent * estimates.known
    noise = estimates.noise + (prior - estimates.noise) * (df - estimates.df) / df.clip(1e-6)
    return replace(estimates, noise=noise, df=df)


def _prior(ratio: Array, df: Array, most: Array) -> tuple[Array, Array]:
    """For each column, c and s such that ratio / c is F with df and 1 / (s + 1 / most) degrees.

    Entries with no df don't count. s is a posterior mean.
    """
    total, counted = df.sum(axis=0).clip(1e-3), df > 0
    typical = np.exp((df * np.log(ratio.clip(1e-250))).sum(axis=0) / total)
    typical = np.maximum(typical, 1e-3 * np.median(ratio, axis=0)) + 1e-200
    fits: list[Array] = []
    df, typicals = np.where(counted, df, 1.0), []
    seen = df * ratio
    for scatter in _SCATTERS:
        prior = 1 / (scatter + 1e-3 + 1 / most)
        for _ in range(3 if fits else 6):
            pull = (prior + df) * seen / (prior * typical + seen)
            typical = typical * ((pull * counted).sum(axis=0) / total).clip(1e-2)
        fit = (prior + df) * np.log1p(seen / (prior * typical)) + df * np.log(prior * typical)
        fits.append((counted * (-fit / 2 - betaln(df / 2, prior / 2))).sum(axis=0))
        typicals.append(np.log(typical))
    chances = softmax(np.array(fits) + np.log(np.gradient(_SCATTERS))[:, None], axis=0)
    return np.exp((chances * typicals).sum(axis=0)), _SCATTERS @ chances + 1e-9
