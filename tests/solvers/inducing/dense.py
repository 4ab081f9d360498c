"""The model by dense algebra and scikit-learn's kernels, sharing no code with the core."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.stats import multivariate_normal
from sklearn.gaussian_process.kernels import RBF, Matern


def input_kernel(theta, left, right):
    """The default: a variance, a lengthscale for each input, and perhaps a constant."""
    values, inputs = np.exp(theta), left.shape[1]
    matern = Matern(values[1 : 1 + inputs], nu=1.5)(left, right)
    return values[0] * matern + values[1 + inputs :].sum()


def same_unit(left, right, level):
    return left.replica[:, [level - 1]] == right.replica[:, level - 1] if level else 1.0


def hierarchical(problem, left, right, depth=None):
    return sum(
        same_unit(left, right, level)
        * input_kernel(problem.params[f"shared_{level}"], left.x, right.x)
        for level in range(len(problem.model.shared[:depth]))
    )


def own(problem, left, right, depth=None):
    total = np.zeros((len(left), len(right)))
    for level in range(len(problem.model.own[:depth])):
        amplitude = np.exp(problem.params["log_own"][left.output, level])[:, None]
        kernel = input_kernel(problem.params[f"own_{level}"], left.x, right.x)
        total += amplitude * same_unit(left, right, level) * kernel
    return total * (left.output[:, None] == right.output)


def noise(problem):
    params, rows = problem.params, problem.data.rows
    log_noise = params.get("log_noise", np.repeat(params["noise_level"], 3))[rows.output]
    if "log_curve_noise" in params:
        for output in range(3):
            mine = rows.output == output
            curve = np.unique(rows.replica[mine, -1], return_inverse=True)[1]
            log_noise[mine] += params["log_curve_noise"][output, curve]
    return np.exp(log_noise) + problem.data.known_variance


def rbf(params, left, right):
    return RBF(np.exp(params["latent_log_lengthscale"]))(left, right)


def linear_features(params, positions):
    bias = np.full(len(positions), np.exp(params["latent_log_bias"][0]))
    return np.column_stack([bias, positions * np.exp(params["latent_log_scale"])])


def latent_kernel(problem, positions, gains=None):
    params = problem.params
    total = rbf(params, positions, positions) if "latent_inducing" in params else 0.0
    if "latent_gain_mean" in params:
        gains = params["latent_gain_mean"] if gains is None else gains
        total = total * np.outer(*[1 + np.exp(params["latent_gain_log_spread"]) * gains] * 2)
    if "latent_log_scale" in params:
        total = total + linear_features(params, positions) @ linear_features(params, positions).T
    return total


def covariance(problem, left, right, depth=None):
    between = latent_kernel(problem, problem.params["latent_mean"])
    shared = between[np.ix_(left.output, right.output)] * hierarchical(problem, left, right, depth)
    return shared + own(problem, left, right, depth)


def exact_gp(problem, rows, depth=None):
    """The log marginal likelihood, and the mean and covariance at new rows, for H at its mean."""
    seen, y = problem.data.rows, problem.data.y
    prior = covariance(problem, seen, seen) + np.diag(noise(problem))
    cross = covariance(problem, rows, seen, depth)
    gain = np.linalg.solve(prior, cross.T).T
    spread = covariance(problem, rows, rows, depth) - gain @ cross.T
    return multivariate_normal(cov=prior).logpdf(y), gain @ y, spread


def gaussian_divergence(mean, spread, prior):
    ratio = np.linalg.solve(prior, spread)
    quadratic = mean @ np.linalg.solve(prior, mean)
    return 0.5 * (np.trace(ratio) + quadratic - len(mean) - np.linalg.slogdet(ratio)[1])


def latent_covariances(params):
    if "latent_covariance" in params:
        return params["latent_covariance"]
    return np.array([np.diag(np.exp(each)) for each in params["latent_log_variance"]])


def latent_divergence(params):
    pairs = zip(params["latent_mean"], latent_covariances(params), strict=True)
    total = sum(gaussian_divergence(mean, spread, np.eye(2)) for mean, spread in pairs)
    if "latent_gain_mean" in params:
        spread = np.diag(np.exp(params["latent_gain_log_variance"]))
        total += gaussian_divergence(params["latent_gain_mean"], spread, np.eye(3))
    return total


def quadrature(params, output):
    """Nodes and weights for integrals over one output's q(h)."""
    nodes, weights = hermegauss(30)
    grid = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    root = np.linalg.cholesky(latent_covariances(params)[output])
    weights = np.outer(weights, weights).ravel()
    return params["latent_mean"][output] + grid @ root.T, weights / weights.sum()
