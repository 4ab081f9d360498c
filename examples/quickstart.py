"""Fit the paper's synthetic data, and predict the half of each curve that was hidden."""

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import coverage, nlpd, nmse
from skhmogp.model_selection import WithinCurveKFold
from skhmogp.plotting import plot_curves

# The columns of X are the output, the replica and x: 50 outputs, each in 3 replicas.
X, y = make_hierarchical(random_state=0)
train, test = next(WithinCurveKFold(2, shuffle=True, random_state=0).split(X))

model = HMOGPLVRegressor().fit(X[train], y[train])
mean, std = model.predict(X[test], return_std=True)
print(f"NMSE {nmse(y[test], mean):.3f}")
print(f"NLPD {nlpd(y[test], mean, std):.3f}")
print(f"95% intervals hold {coverage(y[test], mean, std):.1%} of the hidden points")

axes = plot_curves(model, outputs=[0, 1, 2], X_test=X[test], y_test=y[test])
axes[0, 0].figure.savefig("quickstart.png")
print("Saved quickstart.png")
