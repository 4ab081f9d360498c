"""The sweeps' model in plain dense algebra, and small tables to try it on."""

import numpy as np
from scipy.linalg import block_diag

from skhmogp._solvers.em import EMSolver
from skhmogp._solvers.em.model.basis import BLOCK, HEAD, SAMPLE
from skhmogp._solvers.settings import Settings
from skhmogp._table.rows import Data, Rows

EVERYTHING = {"sample_effects": True, "drift": True, "warp": True}


def make_table(seed, levels=1, designed=False, n_inputs=6, n_outputs=4):
    """Training data, and the rows of the same grid that they lack."""
    generator = np.random.default_rng(seed)
    output, replica, time = np.indices((n_outputs, 4, n_inputs)).reshape(3, -1)
    x = np.linspace(-1.5, 1.5, n_inputs)[time, None]
    rows = Rows(
        output,
        np.column_stack([replica // 2, replica])[:, 2 - levels :],
        x,
        (replica % 2)[:, None][:, :designed],
        np.array([-1.2, 0.1, 0.3, 0.8])[replica, None][:, :designed],
    )
    loadings = generator.standard_normal((n_outputs, 3))[output]
    curves = np.c_[
        np.sin(2 * x),
        np.cos(x + replica[:, None]),
        generator.normal(size=(4, n_inputs))[replica, time],
    ]
    y = (loadings * curves) @ [1, 0.5, 0.3] + 0.1 * generator.standard_normal(len(x))
    hidden = (generator.random(len(y)) < 0.25) & (output > 1) | (output == 0) & (replica == 1)
    known = 0.01 * generator.random(len(y))
    return Data(rows, y, known).take(~hidden), rows.take(hidden)


def fit(data, **settings):
    settings = Settings(**{"max_iter": 4, **EVERYTHING, **settings})
    return EMSolver().fit(data, settings, None).posterior


def features(model, rows):
    """For each layer, (rows, units × size)."""
    basis, result = model.basis, {}
    units = {HEAD: np.zeros(len(rows), dtype=int), BLOCK: basis.blocks_of(rows)}
    for name, unit in units.items():
        layer = basis.layers[name]
        table = np.zeros((len(rows), layer.n_units, layer.size))
        index = np.arange(len(rows))
        table[index, unit] = layer.features(rows, index[:, None], unit, basis.axis)[:, 0]
        result[name] = table.reshape(len(rows), -1)
    if SAMPLE in basis.layers:
        result[SAMPLE] = np.eye(basis.layers[SAMPLE].n_units)[basis.samples_of(rows)]
    return result


def prior(model, name, variances):
    layer = model.basis.layers[name]
    blocks = model.matrices[name].mixed(variances[list(layer.terms)])
    return block_diag(*blocks[layer.patterns[1]])


class Dense:
    """q(h) and the posterior of all `rows`, of which the first are the training rows."""

    def __init__(self, model, data, rows):
        self.model, self.count = model, model.n_dimensions
        by_layer = features(model, rows)
        self.features = np.hstack([by_layer[name] for name in model.shared])
        self.mean = np.vstack([part.mean.reshape(-1, self.count) for part in model.shared.values()])
        self.covariance = np.array(
            [
                [self._pair(first, second) for second in range(self.count)]
                for first in range(self.count)
            ]
        )
        self.outputs = []
        for output, variances in enumerate(model.own.of(np.unique(rows.output))):
            (mine,) = np.nonzero(rows.output == output)
            own = sum(
                by_layer[name][mine] @ prior(model, name, variances) @ by_layer[name][mine].T
                for name in (HEAD, BLOCK)
                if by_layer[name].size
            )
            self.outputs.append(self._output(output, mine, own, mine < len(data.y)))

    def _pair(self, first, second):
        blocks = []
        for part in self.model.shared.values():
            if part.is_joint:
                blocks += list(part.covariance[first * self.count + second])
            else:
                blocks += list(part.covariance[first] * (first == second))
        return block_diag(*blocks)

    def _output(self, output, mine, own, seen):
        sites, features = self.model.sites, self.features[mine[seen]]
        y = sites.value[mine[seen]]
        total = own[np.ix_(seen, seen)] + np.diag(1 / sites.precision[mine[seen]])
        inverse, scale = np.linalg.inv(total), self.model.latent_variance.of(np.r_[output])[0, 0]
        gram, target = features.T @ inverse @ features, features.T @ inverse @ y
        precision = self.mean.T @ gram @ self.mean + np.einsum("pqij,ji->pq", self.covariance, gram)
        uncertainty = np.linalg.inv(precision + np.eye(self.count) / scale)
        position = uncertainty @ self.mean.T @ target
        gain = own[:, seen] @ inverse
        bound = -0.5 * (y @ inverse @ y + np.linalg.slogdet(2 * np.pi * total)[1])
        bound += 0.5 * (position @ self.mean.T @ target + np.linalg.slogdet(uncertainty / scale)[1])
        return {
            "rows": mine,
            "position": position,
            "uncertainty": uncertainty,
            "gram": gram,
            "target": target,
            "bound": bound,
            "kriged": gain @ y,
            "own": own - gain @ own[seen],
            "loads": self.features[mine] - gain @ features,
        }

    def moments(self):
        count = len(self.features)
        mean, covariance = np.zeros(count), np.zeros((count, count))
        for left in self.outputs:
            mean[left["rows"]] = left["kriged"] + left["loads"] @ self.mean @ left["position"]
            for right in self.outputs:
                moments = (
                    np.outer(left["position"], right["position"])
                    + (left is right) * left["uncertainty"]
                )
                between = np.einsum("pq,pqij->ij", moments, self.covariance)
                between += (left is right) * self.mean @ left["uncertainty"] @ self.mean.T
                block = left["loads"] @ between @ right["loads"].T + (
                    left["own"] if left is right else 0
                )
                covariance[np.ix_(left["rows"], right["rows"])] = block
        return mean, covariance

    def priors(self):
        """(Q, width, width), with the solver's jitter."""
        return np.array(
            [
                block_diag(
                    *(
                        np.linalg.inv(each)
                        for p in self.model.priors.values()
                        for each in p.inverse[q][p.layouts]
                    )
                )
                for q in range(self.count)
            ]
        )

    def bound(self):
        whole = np.block([list(line) for line in self.covariance])
        prior, mean = block_diag(*self.priors()), self.mean.T.ravel()
        divergence = np.trace(np.linalg.solve(prior, whole + np.outer(mean, mean))) - len(mean)
        divergence += np.linalg.slogdet(prior)[1] - np.linalg.slogdet(whole)[1]
        return sum(each["bound"] for each in self.outputs) - divergence / 2

    def best_mean(self):
        """That of q(U) for the present q(h)."""
        precision, target = np.linalg.inv(block_diag(*self.priors())), 0
        for each in self.outputs:
            moments = np.outer(each["position"], each["position"]) + each["uncertainty"]
            precision += np.kron(moments, each["gram"])
            target += np.kron(each["position"], each["target"])
        return np.linalg.solve(precision, target).reshape(self.count, -1).T
