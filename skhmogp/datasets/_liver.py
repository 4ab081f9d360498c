"""RNA-seq counts of mouse liver around the clock, under two diets."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

import numpy as np

from ._download import Cache, RemoteFile
from ._genes import choose_genes
from ._long_table import as_bunch, import_pandas, long_table
from ._size_factors import size_factors

BASE_URL = (
    "https://raw.githubusercontent.com/bharathananth/compareRhythms/"
    "0188a333229880f29e9832959998ce64efe377a7/data"
)
NAME = "high_fat_diet_rnaseq"
CHECKSUM = "7eabc413dba1447cc9ddf7484c9b89c21e42bdfd777a35bb072a880fd2e3958b"
DESCRIPTION = """\
RNA-seq counts of mouse liver around the clock

The counts of 37,310 genes in 36 mice: three at each of the hours 0, 4, ..., 20 after the lights
go on, on normal chow ("NC") and on a high-fat diet ("HFD"). Each sample is another mouse. 11,760
genes are all zeros. The size factors are medians of ratios, from all genes.

The data are from Quagliarini et al., Molecular Cell 76 (2019), GEO GSE108688, as the R package
compareRhythms (GPL-3) publishes them at https://github.com/bharathananth/compareRhythms. skhmogp
downloads the file and ships no copy.
"""


def fetch_liver(
    genes: str | Iterable[str] | None = None,
    *,
    data_home: str | os.PathLike[str] | None = None,
    download_if_missing: bool = True,
    return_X_y: bool = False,
    as_frame: bool = False,
    n_retries: int = 3,
    delay: float = 1.0,
) -> Any:
    """Load RNA-seq counts of mouse liver around the clock, under two diets (1.3 MB).

    There are 37,310 genes in 36 mice: three at each of six hours on each diet. The data are from
    Quagliarini et al., Molecular Cell 76 (2019), GEO GSE108688, as the R package compareRhythms
    publishes them. Reading them needs the ``rdata`` extra.

    Parameters
    ----------
    genes : str, list of str or None, default=None
        The genes to load, in this order; None for all. Names are Ensembl's, with their version,
        such as "ENSMUSG00000064372.1".
    data_home : path or None, default=None
        The file is kept in its subfolder ``liver``. None means the environment variable
        ``SKHMOGP_DATA``, or else ``~/skhmogp_data``.
    download_if_missing : bool, default=True
        If False, a missing file raises an error instead.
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
        data : object ndarray or DataFrame of shape (36 * n_genes, 5)
            The columns "gene", "mouse", "hour", "diet" and "size_factor". The diet is "NC",
            normal chow, or "HFD", high in fat. The :func:`size_factors` come from all genes,
            whichever are chosen.
        target : ndarray or Series of shape (36 * n_genes,)
            The count.
        frame : DataFrame or None
            Both together, with ``as_frame=True``.
        feature_names, target_names : list of str
            The names of the columns.
        DESCR : str
            A description, with the data's credit.

    Raises
    ------
    OSError
        If the file is damaged or can't be had. The message says which file to put where.

    Examples
    --------
    >>> from skhmogp.datasets import fetch_liver
    >>> X, y = fetch_liver(return_X_y=True, as_frame=True)  # doctest: +SKIP
    >>> X.shape  # doctest: +SKIP
    (1343160, 5)
    """
    _import_rdata()  # Fail before the download, not after it.
    if as_frame:
        import_pandas()
    cache = Cache(data_home, "liver", download_if_missing, n_retries, delay)
    (matrix,) = cache.load([RemoteFile(f"{BASE_URL}/{NAME}.rda", CHECKSUM)], _parse_rda)
    known, mice = (matrix[axis].values.tolist() for axis in matrix.dims)
    diets, hours, _ = zip(*(mouse.split("_") for mouse in mice), strict=True)  # as "HFD_ZT4_1"
    sheet = {
        "mouse": np.array(mice, dtype=object),
        "hour": np.array([float(hour.removeprefix("ZT")) for hour in hours]),
        "diet": np.array(diets, dtype=object),
        "size_factor": size_factors(matrix.values),
    }

    chosen, row_of = choose_genes(genes, known), {gene: row for row, gene in enumerate(known)}
    columns = {"gene": np.repeat(np.array(chosen, dtype=object), len(mice))}
    columns |= {name: np.tile(column, len(chosen)) for name, column in sheet.items()}
    counts = matrix.values[[row_of[gene] for gene in chosen]].astype(float).ravel()
    X, y = long_table(columns, counts, "count", as_frame)
    return (X, y) if return_X_y else as_bunch(X, y, [*columns, "count"], DESCRIPTION)


def _parse_rda(content: bytes) -> Any:
    rdata = _import_rdata()
    return rdata.conversion.convert(rdata.parser.parse_data(content, extension=".rda"))[NAME]


def _import_rdata() -> Any:
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            "fetch_liver needs the package rdata, which comes with the rdata extra. Run "
            '`pip install ".[rdata]"` in a clone of skhmogp, or `pip install rdata`.'
        ) from error
    return rdata
