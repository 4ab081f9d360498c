"""Predict a whole trial of each joint angle of a runner. The first run downloads six files.

The data are from mocap.cs.cmu.edu, a database created with funding from NSF EIA-0196217.
"""

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import fetch_mocap
from skhmogp.metrics import nlpd, nmse
from skhmogp.model_selection import ReplicaKFold
from skhmogp.plotting import plot_curves

X, y = fetch_mocap(9, standardize=True, return_X_y=True)
train, test = next(ReplicaKFold().split(X))

model = HMOGPLVRegressor(verbose=1).fit(X[train], y[train])
mean, std = model.predict(X[test], return_std=True)
print(f"NMSE {nmse(y[test], mean):.3f}")
print(f"NLPD {nlpd(y[test], mean, std):.3f}")

axes = plot_curves(model, outputs=model.outputs_[-4:], X_test=X[test], y_test=y[test])
for ax in axes[-1]:
    ax.set_xlabel("frame (standardised)")
axes[0, 0].figure.savefig("motion_capture.png")
print("Saved motion_capture.png")
