"""Add an output to a fitted model from one of its replicas, and predict its other two."""

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import nlpd, nmse
from skhmogp.plotting import plot_curves

X, y = make_hierarchical(n_outputs=30, n_points=15, random_state=0)
is_new = X[:, 0] == 29
measured = is_new & (X[:, 1] == 0)
hidden = is_new & ~measured

model = HMOGPLVRegressor().fit(X[~is_new], y[~is_new])
# The kernels stay as they are, so this is quicker than a fit. `model` is left unchanged.
extended = model.condition(X[measured], y[measured])
print(f"{len(model.outputs_)} outputs before, {len(extended.outputs_)} after")

mean, std = extended.predict(X[hidden], return_std=True)
print(f"NMSE {nmse(y[hidden], mean):.3f}")
print(f"NLPD {nlpd(y[hidden], mean, std):.3f}")

axes = plot_curves(extended, outputs=29, X_test=X[hidden], y_test=y[hidden])
axes[0, 0].figure.savefig("new_output.png")
print("Saved new_output.png")
