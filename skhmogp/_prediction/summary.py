"""A fit in a few lines of text."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import Any

import numpy as np

from .._numerics.types import Array
from .._table.cells import show
from .._table.inputs import InputCoding
from .._table.levels import Level
from .._table.rows import distinct_curves
from .fitted import Fitted

_WIDTH, _MOST_LABELS = 88, 6
Lines = list[tuple[str, str]]


def summary(fitted: Fitted) -> str:
    attributes = fitted.attributes()
    sections = {
        "Data": _data(fitted),
        "Model": _model(fitted, attributes),
        "Shares of the variance": _shares(fitted),
        "Lengthscales": _lengthscales(fitted),
    }
    indent = 4 + max(len(name) for lines in sections.values() for name, _ in lines)
    text = []
    for title, lines in sections.items():
        text += [title] * bool(lines)
        text += [_wrapped(f"  {name}".ljust(indent), value) for name, value in lines]
    return "\n".join([*text, *_warnings(fitted.warnings)])


def _wrapped(start: str, text: str) -> str:
    indents = {"initial_indent": start, "subsequent_indent": " " * len(start)}
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _data(fitted: Fitted) -> Lines:
    codebook, rows = fitted.codebook, fitted.posterior.data.rows
    censored = np.count_nonzero(rows.censored)
    lines = [
        ("rows", f"{len(rows):,}" + f", of which {censored:,} censored" * bool(censored)),
        ("outputs", _labels(codebook.levels[0]) if codebook.roles.output is not None else "1"),
        *(("replicas", f"{len(level):,} in {level.name!r}") for level in codebook.levels[1:]),
        ("curves", f"{len(distinct_curves(rows)[0]):,}"),
    ]
    for coding, x, period in zip(codebook.inputs, rows.x.T, fitted.periods, strict=True):
        cycle = f", period {_length(coding, period * coding.user_scale, 6)}" if period else ""
        lines.append(("input", _range(coding, x) + cycle))
    lines += [("groups", _labels(level)) for level in codebook.groups]
    lines += [("batches", _labels(level)) for level in codebook.batches]
    pairs = zip(codebook.covariates, rows.covariate.T, strict=True)
    return lines + [("covariate", _range(*pair)) for pair in pairs]


def _labels(level: Level) -> str:
    labels = [show(level.labels[code]) for code in np.argsort(level.label_ranks())[:_MOST_LABELS]]
    more = ", ..." * (len(level) > _MOST_LABELS)
    return f"{len(level):,} in {level.name!r}: {', '.join(labels)}{more}"


def _range(coding: InputCoding, x: Array) -> str:
    low, high = map(coding.show, (x.min(), x.max()))
    return f"{coding.name!r}, {len(np.unique(x)):,} values from {low} to {high}"


def _length(coding: InputCoding, length: float, digits: int = 3) -> str:
    return f"{length:.{digits}g}" + " days" * (coding.kind != "number")


def _model(fitted: Fitted, attributes: dict[str, Any]) -> Lines:
    counts = Counter(fitted.likelihoods.names)
    names = [name + f" ({count:,})" * (len(counts) > 1) for name, count in counts.most_common()]
    lines = [("likelihood", ", ".join(names))]
    if categories := fitted.codebook.categories:
        lines.append(("grades", ", ".join(f"{i} = {each}" for i, each in enumerate(categories))))
    noise = attributes["noise_variance_"]
    parameters = {"noise variance": noise[noise > 0], **attributes["likelihood_params_"]}
    for name, values in parameters.items():
        if values.ndim == 1 and (known := values[~np.isnan(values)]).size:
            lines.append((name.replace("_", " "), _typical(known, ".3g")))
    steps = f"after {fitted.n_iter:,} step" + "s" * (fitted.n_iter != 1)
    return [
        *lines,
        ("latent dimensions", str(attributes["latent_mean_"].shape[1])),
        ("inducing inputs", str(attributes["n_inducing_"])),
        *_choices(fitted),
        ("solver", attributes["solver_"]),
        ("converged", f"yes, {steps}" if fitted.converged else f"NO, stopped {steps}"),
        ("elbo", f"{attributes['elbo_']:.6g}"),
    ]


def _choices(fitted: Fitted) -> Lines:
    """Any period that was found, and the proposals that were kept and that were not."""
    triples = zip(fitted.codebook.inputs, fitted.periods, fitted.posterior.periods, strict=True)
    lines = [
        ("period found", f"{_length(coding, found * coding.user_scale, 4)} along {coding.name!r}")
        for coding, given, found in triples
        if found and not given
    ]
    for title, verdict in (("proposals kept", True), ("proposals dropped", False)):
        names = {name: 0 for name, kept, _ in fitted.trace if kept == verdict}
        if text := ", ".join(name for name in names if name not in ("start", "pilot")):
            lines.append((title, text))
    return lines


def _typical(values: Array, form: str) -> str:
    low, middle, high = (format(of(values), form) for of in (np.min, np.median, np.max))
    return middle if low == high else f"median {middle}, from {low} to {high}"


def _shares(fitted: Fitted) -> Lines:
    parts = fitted.posterior.variance_components()
    total = sum(parts.values())
    return [(name.replace("_", " "), _typical(part / total, ".0%")) for name, part in parts.items()]


def _lengthscales(fitted: Fitted) -> Lines:
    codings, lines = fitted.codebook.inputs, []
    names = ["trend", *(f"replicas in {name!r}" for name in fitted.codebook.replica_names)]
    for level, kernel in enumerate(fitted.sklearn_kernels() if codings else []):
        given, text = fitted.kernels[min(level, 1)], str(kernel)
        lengths = kernel.get_params().get("k2__length_scale")
        # Any other kernel's values mean what its own formula says.
        if isinstance(given, str) and given != "periodic" and lengths is not None:
            pairs = zip(codings, np.broadcast_to(lengths, len(codings)), strict=True)
            text = ", ".join(f"{_length(each, size)} along {each.name!r}" for each, size in pairs)
        lines.append((names[level], text))
    return lines


def _warnings(messages: tuple[str, ...] | None) -> list[str]:
    if messages is None:
        return ["Warnings", "  unknown: the release that stored this model did not keep them"]
    return [
        "Warnings",
        *([_wrapped("  - ", each) for each in dict.fromkeys(messages)] or ["  none"]),
    ]
