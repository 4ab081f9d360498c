"""Gene expression in Drosophila embryos."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._download import Cache, RemoteFile
from ._genes import choose_genes
from ._long_table import as_bunch, import_pandas, long_table

BASE_URL = (
    "https://raw.githubusercontent.com/ChunchaoPeter/HMOGP-LV/"
    "e957371e2068022e14b305786a4951d578bbd972/Gene_data_set"
)
CHECKSUMS = {
    "kalinka09_mel.csv": "a176544c4c0788abc8f2cc9f2db9011f19e283e04c4e4487efc463b8ae629f6f",
    "kalinka09_mel_pdata.csv": "b87c675a64ac115c01d5962bbb20ccf688cea59d08c79aeb6d8b8f35acb56510",
}
DESCRIPTION = """\
Gene expression in Drosophila melanogaster embryos

The expression of 3,590 genes in 56 samples. The samples come from 8 replicates, each measured
at some of the hours 2, 4, ..., 20. Values are as published, not standardised.

The data are from Kalinka et al., Nature 468 (2010), in the form that Ma, Leroy and Álvarez
publish with arXiv:2308.16822 at https://github.com/ChunchaoPeter/HMOGP-LV. That repository
states no licence, so skhmogp downloads the files and ships no copy.
"""


def fetch_drosophila(
    genes: str | Iterable[str] | None = None,
    *,
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
    n_retries: int = 3,
    delay: float = 1.0,
) -> Any:
    """Load time courses of gene expression in *Drosophila melanogaster* (2.6 MB).

    There are 3,590 genes, each with 56 samples from 8 replicates. The data are from Kalinka
    et al., Nature 468 (2010), as Ma, Leroy and Álvarez publish them with arXiv:2308.16822.

    Parameters
    ----------
    genes : str, list of str or None, default=None
        The genes to load, in this order; None for all. The paper's are "CG12723", "CG13196",
        "CG13627" and "Osi15".
    data_home : path or None, default=None
        The files are kept in its subfolder ``drosophila``. None means the environment variable
        ``SKHMOGP_DATA``, or else ``~/skhmogp_data``.
    download_if_missing : bool, default=True
        If False, missing files raise an error instead.
    return_X_y : bool, default=False
        Whether to return ``(data, target)`` instead of a Bunch.
    as_frame : bool, default=False
        Whether `data` and `target` are a pandas DataFrame and Series.
    n_retries : int, default=3
        How often a failed download is tried again. A lasting refusal, such as 404, is not.
    delay : float, default=1.0
        The seconds between tries.

    Returns
    -------
    dataset : Bunch
        data : object ndarray or DataFrame of shape (56 * n_genes, 3)
            The columns "gene", "replicate" and "hour".
        target : ndarray or Series of shape (56 * n_genes,)
            The expression.
        frame : DataFrame or None
            Both together, with ``as_frame=True``.
        feature_names, target_names : list of str
            The names of the columns.
        DESCR : str
            A description, with the data's credit.

    Raises
    ------
    OSError
        If a file is damaged or can't be had. The message says which file to put where.

    Examples
    --------
    >>> from skhmogp.datasets import fetch_drosophila
    >>> X, y = fetch_drosophila(["CG12723", "Osi15"], return_X_y=True)  # doctest: +SKIP
    >>> X.shape  # doctest: +SKIP
    (112, 3)
    """
    if as_frame:
        import_pandas()  # Fail before the download, not after it.
    cache = Cache(data_home, "drosophila", download_if_missing, n_retries, delay)
    files = [RemoteFile(f"{BASE_URL}/{name}", sha256) for name, sha256 in CHECKSUMS.items()]
    matrix, samples = cache.load(files, _parse_csv)
    expression = {name: values for name, *values in matrix}
    replicate, hour = np.array(samples, dtype=int).T

    chosen = choose_genes(genes, list(expression))
    columns = {
        "gene": np.repeat(np.array(chosen, dtype=object), len(hour)),
        "replicate": np.tile(replicate, len(chosen)),
        "hour": np.tile(hour.astype(float), len(chosen)),
    }
    values = np.array([expression[gene] for gene in chosen], dtype=float).ravel()
    X, y = long_table(columns, values, "expression", as_frame)
    return (X, y) if return_X_y else as_bunch(X, y, [*columns, "expression"], DESCRIPTION)


def _parse_csv(content: bytes) -> list[list[str]]:
    return list(csv.reader(content.decode().splitlines()))
