"""Write the stored models that every later release has to open.

    python -m tests.estimator.stored.make

Once a format version is released its files are never written again: a new version adds its own.
"""

import json
import pickle
from pathlib import Path

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import skhmogp
from skhmogp._storage.state import FORMAT_VERSION

from ..support import fit, moments, table

FORMS = ("collapsed", "kronecker", "many_replicas", "nested", "dense")


def training_data(form):
    """X, y and the parameters that lead to one form of the stored state."""
    if form == "collapsed":
        return *table(), {"kernel": ConstantKernel(1.0, "fixed") * RBF(3.0) + Matern(5.0)}
    if form == "kronecker":
        paper = {"latent_kernel": "rbf", "output_effects": False, "inference": "kronecker"}
        return *table(), paper | {"n_inducing": 4}
    if form == "many_replicas":
        return *table(2, 70, 4), {"latent_kernel": "rbf"}
    if form == "nested":
        X, y = table(2, 4, 4)
        X = X.assign(batch=np.where(X.replicate > 2, "late", "early"), replicate=X.replicate % 2)
        return X, y, {"replica_col": ["batch", "replicate"], "noise": "curve"}
    X, y = table(2, 2, 80, noise=0.01)
    return X, y + 0.2 * np.sin(6 * X.hour + X.replicate).to_numpy(), {"n_inducing": 5}


def query(X):
    """Known curves and a new replica, between the training inputs."""
    rows = X[:: len(X) // 6].assign(hour=lambda rows: rows.hour + 0.05)
    return rows.assign(replicate=np.r_[99, rows.replicate[1:]])


def main():
    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for form in FORMS:
        X, y, params = training_data(form)
        model, rows = fit(X, y, **params), query(X)
        skhmogp.save(model, folder / f"{form}.skhmogp")
        (folder / f"{form}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        mean, std = moments(model, rows).tolist()
        expected = {"X": rows.to_dict("list"), "mean": mean, "std": std}
        (folder / f"{form}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
