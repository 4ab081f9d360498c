"""Choose among the genes of a data set."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


def choose_genes(genes: str | Iterable[str] | None, known: list[str]) -> list[str]:
    if genes is None:
        return known
    names = [genes] if isinstance(genes, str) else genes
    chosen = list(dict.fromkeys(map(str, names))) if isinstance(names, Iterable) else []
    if not chosen:
        raise ValueError(f"genes must be a name, a list of names, or None for all; got {genes!r}.")
    unknown = sorted(set(chosen) - set(known))
    if unknown:
        by_lower_case = {gene.lower(): gene for gene in known}
        close = difflib.get_close_matches(unknown[0].lower(), by_lower_case, n=1)
        hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
        raise ValueError(
            f"genes holds {len(unknown)} name(s) that the data lack: {unknown[:5]}.{hint} "
            "Pass genes=None to load them all."
        )
    return chosen
