"""`save` and `load`: between the estimator and the stored file."""

from __future__ import annotations

import os

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ._regressor import HMOGPLVRegressor
from ._storage import file


def save(model: HMOGPLVRegressor, path: str | os.PathLike[str]) -> None:
    """Store a fitted model in one file, which every later release can open.

    The file holds the training rows too, since predictions depend on them. The write is
    atomic: if it fails, an earlier file at `path` stays whole.

    Parameters
    ----------
    model : HMOGPLVRegressor
        A fitted model. Store a pipeline whole, with ``joblib.dump``.
    path : str or path

    Examples
    --------
    >>> import tempfile, skhmogp
    >>> X, y = skhmogp.datasets.make_hierarchical(n_outputs=3, random_state=0)
    >>> model = skhmogp.HMOGPLVRegressor().fit(X, y)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     skhmogp.save(model, f"{folder}/model.skhmogp")
    ...     restored = skhmogp.load(f"{folder}/model.skhmogp")
    >>> bool((restored.predict(X) == model.predict(X)).all())
    True
    """
    if not isinstance(model, HMOGPLVRegressor):
        raise TypeError(
            f"save stores an HMOGPLVRegressor, but model is a {type(model).__name__}. Store a "
            "whole pipeline with joblib.dump: its last step alone would skip the other steps, and "
            "predict wrongly. Of a search over the regressor itself, save the best_estimator_."
        )
    check_is_fitted(model)
    names = getattr(model, "feature_names_in_", None)
    listed = None if names is None else names.tolist()
    file.write(file.Contents(model._own_parameters(), listed, model._fitted), path)


def load(path: str | os.PathLike[str]) -> HMOGPLVRegressor:
    """Open a model that `save` stored. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    HMOGPLVRegressor
        Fitted, and predicting exactly as the stored model did.

    Raises
    ------
    ValueError
        If the file is damaged, is no stored model, or comes from a later format version.
    """
    return file.read(path, _build)


def _build(contents: file.Contents) -> HMOGPLVRegressor:
    model = HMOGPLVRegressor(**contents.parameters)
    model._publish(contents.fitted)
    model.n_features_in_ = contents.fitted.codebook.roles.n_columns
    if contents.feature_names is not None:
        model.feature_names_in_ = np.array(contents.feature_names, dtype=object)
    return model
