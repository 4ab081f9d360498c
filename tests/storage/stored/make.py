"""Write the stored models that every later release has to open.

    python -m tests.storage.stored.make

Once a format version is released its files are never written again: a new version adds its own.
"""

import json
import pickle
from pathlib import Path

import numpy as np
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import skhmogp
from skhmogp._storage.state import FORMAT_VERSION

from ...estimator.generated import with_factors
from ...estimator.support import GENES, fit, moments, table
from ...solvers.forcing import at_full_rank, only_solver
from . import variety

# The forms of the paper's solver, which are those of version 1, and of the sweeps.
FORMS = ("collapsed", "kronecker", "many_replicas", "nested", "dense")
SWEEPS_FORMS = ("growth", "designed", "interpolated", "full_rank")
STORED_FORMS = ("collapsed", *SWEEPS_FORMS)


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
    if form == "growth":
        X, y = table(2, 2, 6)
        return X.assign(hour=2**X.hour), y + X.hour.to_numpy(), {"noise": "curve"}
    if form == "designed":
        return designed()
    if form == "full_rank":
        drawn = with_factors(0, 1, n_outputs=16, n_replicas=2, n_points=4)
        return drawn.X, drawn.y, {}
    if form == "interpolated":
        X, y, params = training_data("nested")
        return X, y, params | {"n_inducing": 3, "replica_kernel": 0.1 * RBF(5.0)}
    X, y = table(2, 2, 80, noise=0.01)
    return X, y + 0.2 * np.sin(6 * X.hour + X.replicate).to_numpy(), {"n_inducing": 5}


def designed():
    """Every likelihood, and every further kind of column."""
    (X, y), rng = table(6, 3, 3), np.random.default_rng(0)
    names = ("student_t", "lognormal", "poisson", "negative_binomial", "bernoulli")
    likelihood = dict(zip(GENES[1:], names, strict=True))
    kind, depth = X.gene.map(likelihood), rng.uniform(1, 3, len(y))
    limited = (kind.isna() & (y < 0)).to_numpy()
    y = np.select(
        [kind == "lognormal", kind.isin(names[2:4]), kind == "bernoulli", limited],
        [np.exp(y), rng.poisson(depth * np.exp(2 + y)), y > 0, 0.0],
        y,
    )
    X = X.assign(
        diet=np.where(X.replicate % 2, "fat", "chow"),
        age=X.replicate**2.0,
        depth=depth,
        limit=-limited.astype(int),
    )
    roles = {"group": "diet", "covariate": "age", "exposure": "depth", "censored": "limit"}
    params = {f"{role}_col": column for role, column in roles.items()}
    return X, y, params | {"likelihood": likelihood, "latent_dim": 2}


def fitted(form, **changes):
    """The model of a form, with its X and y."""
    X, y, params = training_data(form)
    with only_solver("inducing" if form in FORMS else "sweeps"), at_full_rank():
        return fit(X, y, **params | changes), X, y


def query(X):
    """Known curves and a new replica, between the training inputs."""
    rows = X[:: len(X) // 6].assign(hour=lambda rows: rows.hour + 0.05)
    return rows.assign(replicate=np.r_[99, rows.replicate[1:]])


def write_variety(folder):
    folder.mkdir(exist_ok=True)
    for form in variety.forms(FORMAT_VERSION):
        X, y, params = variety.training_data(form)
        model = fit(X, y, max_iter=30, **params)
        model = model.population() if form == "population" else model
        skhmogp.save(model, folder / f"{form}.skhmogp")
        rows, values = variety.query(X, y)
        answers = variety.answers(model, rows, values)
        expected = {"X": rows.to_dict("list"), "y": values, "answers": answers}
        text = json.dumps(expected, default=np.ndarray.tolist)
        (folder / f"{form}.json").write_text(text + "\n")


def main():
    folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    write_variety(folder / "variety")
    for form in STORED_FORMS:
        model, X, _ = fitted(form)
        rows = query(X)
        skhmogp.save(model, folder / f"{form}.skhmogp")
        (folder / f"{form}.pickle").write_bytes(pickle.dumps(model, protocol=4))
        mean, std = moments(model, rows).tolist()
        expected = {"X": rows.to_dict("list"), "mean": mean, "std": std}
        (folder / f"{form}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
