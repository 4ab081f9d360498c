"""Small random problems for the numerical core, at random parameter values."""

from dataclasses import dataclass, replace

import numpy as np

from skhmogp._solvers.inducing.inference import kronecker
from skhmogp._solvers.inducing.inference.chunks import Chunker
from skhmogp._solvers.inducing.inference.model import Structure
from skhmogp._solvers.inducing.inference.objective import Objective
from skhmogp._solvers.inducing.training import plan, start
from skhmogp._solvers.settings import Settings
from skhmogp._table.rows import Data, Rows


@dataclass
class Problem:
    model: Structure
    data: Data
    params: dict

    @property
    def objective(self):
        return Objective(self.model, Chunker(self.model, self.data).chunks())

    @property
    def posterior(self):
        return self.objective.posterior(self.params, self.data)

    def with_split(self, split):
        return replace(self, model=plan.with_split(self.model, self.data.rows, split))


def random_data(seed=0, levels=1, inputs=1, on_grid=True, keep=0.7, private=False, known=False):
    """Three outputs in four replicas, in two batches if there are two levels."""
    rng = np.random.default_rng(seed)
    grid = np.linspace(-1.5, 1.5, 5)[:, None] if inputs == 1 else rng.normal(size=(5, inputs))
    output, replica, point = (each.ravel() for each in np.mgrid[:3, : 4 if levels else 1, :5])
    kept = (rng.random(len(output)) < keep) | ((output + replica) % 5 == point)
    if levels and not private and keep < 1:
        kept &= (output != 1) | (replica != 2)  # a missing replica
    x = grid[point] if on_grid else rng.uniform(-1.5, 1.5, (len(point), inputs))
    innermost = replica + 4 * output * private
    codes = np.column_stack([replica // 2, innermost])[:, 2 - levels :]
    y = np.sin(2 * x[:, 0] + output) + 0.3 * rng.normal(size=len(output))
    variance = known * rng.uniform(0, 0.2, len(y))
    return Data(Rows(output, codes, x), y, variance).take(np.flatnonzero(kept))


def random_problem(data, split=0, seed=0, **settings):
    defaults = {"latent_dim": 2, "n_inducing_latent": 3, "latent_kernel": "linear"}
    model = plan.with_split(plan.plan(data, Settings(**defaults | settings)), data.rows, split)
    params = start.starting_values(model, data, Chunker(model, data).chunks())
    rng = np.random.default_rng(seed)
    params = {name: value + 0.3 * rng.normal(size=value.shape) for name, value in params.items()}
    if "log_own" in params:
        params["log_own"] += 2
    if "latent_log_variance" in params:
        params["latent_log_variance"] += 2.5
    else:
        params["latent_covariance"] = 0.2 * np.array([random_covariance(rng, 2) for _ in range(3)])
    if model.inference == "kronecker":
        head = random_covariance(rng, len(model.head))
        gain = 0.3 * rng.normal(size=params["u_cross"].shape)
        rest = np.array([random_covariance(rng, len(model.block)) for _ in gain])
        latent = 0.2 * random_covariance(rng, model.latent.n_features)
        values = (latent, head, rest + gain @ head @ gain.swapaxes(1, 2), gain @ head)
        params |= dict(zip(kronecker.COVARIANCES, values, strict=True))
    return Problem(model, data, params)


def at_a_point(problem):
    """q(H) without spread, and any inducing positions on it."""
    params = dict(problem.params)
    if "latent_inducing" in problem.params:
        params["latent_mean"] = np.array([[-1.0, 0.5], [0.2, -1.0], [1.0, 1.0]])
        params["latent_inducing"] = params["latent_mean"]
    for name in ("latent_log_variance", "latent_gain_log_variance"):
        if name in params:
            params[name] = np.full(params[name].shape, -30.0)
    if "latent_covariance" in params:
        params["latent_covariance"] = 1e-13 * params["latent_covariance"]
    return replace(problem, params=params)


def random_covariance(rng, size):
    root = rng.normal(size=(size, size + 3))
    return root @ root.T / (size + 3)


def query_rows(data, seed=1, count=24):
    """Rows of known outputs at new inputs, with one unit never seen at each level."""
    rng = np.random.default_rng(seed)
    rows = data.rows.take(rng.integers(len(data.y), size=count))
    replica = rows.replica.copy()
    for level in range(replica.shape[1]):
        replica[3 * level : 3 * level + 3, level:] = 50 + level
    output = rows.output.copy()
    if data.rows.replica.size and data.rows.replica.max() < 4:
        output = rng.integers(3, size=count)
    x = rows.x + (np.arange(count) % 2)[:, None] * rng.normal(size=rows.x.shape)
    return Rows(output, replica, x)
