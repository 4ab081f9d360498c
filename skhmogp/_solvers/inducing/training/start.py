"""Starting values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import shortest_path
from scipy.sparse.linalg import svds
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...._indexing import curve_columns
from ...._kernels.latent import LatentKernel
from ...._rows import Array, Data, Parameters
from ... import placement
from ..inference import kronecker
from ..inference.chunks import Chunk, outputs_of
from ..inference.model import LOCAL_PARAMETERS, Model, select_outputs
from ..inference.priors import prior_locals
from ..inference.solution import Solution
from ..inference.statistics import statistics
from .lbfgs import Result
from .limits import OWN_LEVEL, limits, within_limits

# The shared term starts with nearly all the variance: a latent dimension that loses its
# signal to the noise or the own terms early on does not get it back.
_NOISE, _LATENT_VARIANCE = 0.05, 0.01
_LATENT_LENGTHSCALE, _GAIN_SPREAD = 1.5, 0.15


def starting_values(model: Model, data: Data, chunks: Sequence[Chunk]) -> Parameters:
    """Kernels at their starts, and q(H) from the outputs' principal components."""
    count, latent = data.rows.output.max() + 1, model.latent
    params = {f"shared_{level}": kernel.start for level, kernel in enumerate(model.shared)}
    params |= {f"own_{level}": kernel.start for level, kernel in enumerate(model.own)}
    params["noise_level"] = np.log([_NOISE])
    if model.noise != "shared":
        params["log_noise"] = np.repeat(params["noise_level"], count)
    if model.noise == "curve":
        params["log_curve_noise"] = np.zeros((count, curve_columns(data.rows)[1].max() + 1))
    if model.own:
        params["own_level"] = np.full(len(model.own), OWN_LEVEL)
        params["log_own"] = np.tile(params["own_level"], (count, 1))
    if model.block.learned:
        params["inducing_inputs"] = model.block.x
    params |= latent.prior(count)
    if latent.has_linear:
        params["latent_log_bias"] = np.log([0.3])
        params["latent_log_scale"] = np.full(latent.dimension, -0.5 * np.log(latent.dimension))
    if latent.has_rbf:
        params |= _rbf_values(latent, params["latent_mean"])

    weights = _ridge_weights(model, params, chunks)
    centre = weights.mean(axis=0)
    scores, sizes = principal_components(weights - centre, latent.dimension)
    total = np.sum(weights**2) / count + 1e-12
    params["latent_mean"] = scores
    if latent.has_linear:
        params["latent_log_bias"] = 0.5 * np.log([centre @ centre / total + 1e-3])
        params["latent_log_scale"] = 0.5 * np.log(sizes**2 / total + 1e-3)
    if latent.has_rbf:
        params |= _rbf_values(latent, scores)
    else:
        params["latent_covariance"] *= _LATENT_VARIANCE
    if model.inference == "kronecker":
        params |= kronecker.prior(model)
    return within_limits(model, params)


def unfolded(model: Model, linear: Result) -> Parameters:
    """Starting values for an RBF latent kernel, from a fit with the linear one."""
    params = {name: value for name, value in linear.params.items() if "latent_" not in name}
    features = linear.model.latent.expectations(linear.params)
    count = len(features.psi1)
    params |= _rbf_values(model.latent, _isomap(features.psi1, model.latent.dimension))
    for level, kernel in enumerate(model.shared):
        # The RBF kernel has unit variance, so the input kernel's leading constant takes it.
        theta = np.array(params[f"shared_{level}"])
        theta[0] += np.log(features.psi0.mean())
        params[f"shared_{level}"] = theta.clip(kernel.lower, kernel.upper)
    if model.own:
        # What the linear kernel left to the own terms is open again.
        params |= {f"own_{level}": kernel.start for level, kernel in enumerate(model.own)}
        params["own_0"] = params["own_0"] - np.log(4) * np.eye(len(params["own_0"]))[0]
        params["own_level"] = OWN_LEVEL - np.log(4) * (np.arange(len(model.own)) > 0)
        params["log_own"] = np.tile(params["own_level"], (count, 1))
    if model.inference == "kronecker":
        params |= kronecker.prior(model)
    return within_limits(model, params)


def widened(model: Model, params: Parameters) -> Parameters:
    """The same gains as in `params`, under a prior as wide as `model` requires."""
    result = within_limits(model, params)
    if model.latent.has_gain:
        growth = result["latent_gain_log_spread"] - params["latent_gain_log_spread"]
        result["latent_gain_mean"] = params["latent_gain_mean"] * np.exp(-growth)
        result["latent_gain_log_variance"] = (params["latent_gain_log_variance"] - 2 * growth).clip(
            -7
        )
    return result


def _isomap(points: Array, dimension: int) -> Array:
    """Unroll a curved sheet of points, by their distances along a graph of neighbours."""
    distances, near = KDTree(points).query(points, k=min(7, len(points)))
    layout = (distances.ravel() + 1e-9, near.ravel(), near.shape[1] * np.arange(len(points) + 1))
    landmarks = np.unique(np.linspace(0, len(points) - 1, 100).astype(int))
    along = shortest_path(csr_matrix(layout), directed=False, indices=landmarks).T
    squares = np.where(np.isfinite(along), along, 1.5 * cdist(points, points[landmarks])) ** 2
    squares -= squares.mean(axis=1, keepdims=True)
    return principal_components(squares - squares.mean(axis=0), dimension)[0]


def perturbed(model: Model, params: Parameters, rng: np.random.Generator) -> Parameters:
    """Another start: kernels within a factor of two or so, and latent positions shaken."""
    result = dict(params)
    for name, value in params.items():
        if name.startswith(("shared_", "own_")) and name != "own_level" or name == "latent_mean":
            result[name] = (value + 0.5 * rng.normal(size=value.shape)).clip(*limits(model, name))
    return result


def resumed(model: Model, params: Parameters, earlier: Solution, outputs: Array) -> Parameters:
    """`params` with what an earlier fit learned. `outputs` has each one's code there, or −1."""
    same_latent = earlier.model.latent == model.latent
    result, known = dict(params), outputs >= 0
    for name, value in earlier.params.items():
        if name not in params or not _carries_over(name, model, earlier.model, same_latent):
            continue
        if name in LOCAL_PARAMETERS and value.shape[1:] == params[name].shape[1:]:
            # A new output's principal components are in another frame; it starts vague.
            vague = prior_locals(earlier.model, earlier.params, len(outputs))[name]
            result[name] = np.zeros_like(vague) if name == "log_noise" else vague
            result[name][known] = value[outputs[known]]
        elif value.shape == params[name].shape:
            result[name] = value.clip(*limits(model, name))
    return result


def _carries_over(name: str, model: Model, earlier: Model, same_latent: bool) -> bool:
    term, _, level = name.partition("_")
    if level.isdigit():
        new, old = (getattr(each, term)[int(level)] for each in (model, earlier))
        return new.kinds() == old.kinds()
    return same_latent or term not in ("latent", "u")


def _ridge_weights(model: Model, params: Parameters, chunks: Sequence[Chunk]) -> Array:
    """(D, weights) each output's shared weights, fitted to that output alone."""
    alone = replace(model, own=())
    weights = []
    for chunk in chunks:
        stats = statistics(
            alone, select_outputs(params, chunk.outputs), replace(chunk, path="cells")
        )
        head = _ridge(stats.head_gram, stats.head_target)
        remaining = stats.block_target - np.einsum("drfg,dg->drf", stats.cross_gram, head)
        block = _ridge(stats.block_gram, remaining)
        weights.append(np.hstack([head, block.reshape(len(head), block[0].size)]))
    return np.concatenate(weights)[np.argsort(outputs_of(chunks))]


def _ridge(gram: Array, target: Array) -> Array:
    return np.linalg.solve(gram + np.eye(gram.shape[-1]), target[..., None])[..., 0]


def principal_components(values: Array, count: int) -> tuple[Array, Array]:
    """Scores of unit variance and their sizes; zeros where the rank runs out."""
    if min(values.shape) > max(500, 2 * count):
        left, sizes, _ = svds(values, count, v0=np.ones(min(values.shape)))
        left, sizes = left[:, ::-1], sizes[::-1]
    else:
        left, sizes, _ = np.linalg.svd(values, full_matrices=False)
    rank = min(count, np.sum(sizes > 1e-6 * sizes[0] + 1e-9))
    scores, spreads = np.zeros((len(values), count)), np.zeros(count)
    scores[:, :rank] = left[:, :rank] * np.sqrt(len(values))
    spreads[:rank] = sizes[:rank] / np.sqrt(len(values))
    return scores, spreads


def _rbf_values(latent: LatentKernel, positions: Array) -> Parameters:
    """A narrow q(H) at these positions, and inducing positions spread among them."""
    placed = placement.place(positions, latent.n_inducing)
    extra = np.random.default_rng(0).normal(
        size=(latent.n_inducing - len(placed), latent.dimension)
    )
    values = latent.prior(len(positions)) | {
        "latent_mean": positions,
        "latent_log_variance": np.full(positions.shape, np.log(_LATENT_VARIANCE)),
        "latent_log_lengthscale": np.full(latent.dimension, np.log(_LATENT_LENGTHSCALE)),
        "latent_inducing": np.vstack([placed, extra]),
    }
    if latent.has_gain:
        values["latent_gain_log_spread"] = np.log([_GAIN_SPREAD])
        values["latent_gain_log_variance"] -= 1
    return values
