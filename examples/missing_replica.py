"""Predict a whole replicate of each of four genes. The first run downloads 2.6 MB.

The data are from Kalinka et al., Nature 468 (2010).
"""

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import fetch_drosophila
from skhmogp.metrics import nlpd, nmse
from skhmogp.model_selection import ReplicaKFold
from skhmogp.plotting import plot_curves

X, y = fetch_drosophila(["CG12723", "CG13196", "CG13627", "Osi15"], return_X_y=True)
# Each gene loses a different replicate, so the other genes show what happened in it.
train, test = next(ReplicaKFold().split(X))

model = HMOGPLVRegressor().fit(X[train], y[train])
mean, std = model.predict(X[test], return_std=True)
print(f"NMSE {nmse(y[test], mean):.3f}")
print(f"NLPD {nlpd(y[test], mean, std):.3f}")

axes = plot_curves(model, X_test=X[test], y_test=y[test])
for ax in axes[-1]:
    ax.set_xlabel("hour")  # A data frame's column names would do this unasked.
axes[0, 0].figure.savefig("missing_replica.png")
print("Saved missing_replica.png")
