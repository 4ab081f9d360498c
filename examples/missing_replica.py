"""
Fill in a missing replica
=========================

A gene was measured in seven repeats of an experiment, and failed in the eighth. What would it
have shown, and how far can you trust the answer?

The data are gene expression in *Drosophila* embryos, from Kalinka et al., Nature 468 (2010), as
Ma, Leroy and Álvarez publish them with arXiv:2308.16822. The first run downloads 2.6 MB.
"""

# %%
# The table
# ---------
# skhmogp reads a long table, with one row for each measurement. Here the *outputs* are genes, the
# *replicas* are the eight replicates, and the *input* is the hour. We keep 200 of the 3,590
# genes, so that the checks below are quick.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import Ridge

from skhmogp import HMOGPLVRegressor, plotting
from skhmogp.datasets import fetch_drosophila
from skhmogp.metrics import coverage
from skhmogp.model_selection import ReplicaKFold

table = fetch_drosophila(as_frame=True).frame
table = table[table["gene"].isin(table["gene"].unique()[::18])]
X, y = table[["gene", "replicate", "hour"]], table["expression"]
print(table.head())

# %%
# Hide a replica, and ask for it back
# -----------------------------------
# These data are complete, so we can hide values and compare. ``ReplicaKFold`` takes one whole
# replicate from each gene, and different ones from different genes.

splitter = ReplicaKFold(output_col="gene", replica_col="replicate")
train, test = next(splitter.split(X))

model = HMOGPLVRegressor(output_col="gene", replica_col="replicate")
model.fit(X.iloc[train], y.iloc[train])

filled = table.iloc[test].copy()
filled["predicted"] = model.predict(X.iloc[test])
filled["lower"], filled["upper"] = model.predict_interval(X.iloc[test])
print(filled.head().round(2))

# %%
# Here are the three genes that vary most among those that lost replicate 1. Each row is a gene,
# and each column a replicate.

lost = filled[filled["replicate"] == 1]
liveliest = list(lost.groupby("gene")["expression"].std().nlargest(3).index)
plotting.plot_curves(
    model, outputs=liveliest, replicas=[1, 2, 3, 5], X_test=X.iloc[test], y_test=y.iloc[test]
)
plt.show()

# %%
# The model saw the black points and none of the orange ones. The dashed line is the gene's
# *trend*, which its replicates have in common. The blue line is the prediction for one replicate.
# Where the two part in the first column, the model has learned from the *other* genes how that
# replicate differed. The band should hold 95% of new measurements.
#
# Can you trust it?
# -----------------
# One good picture proves little. Cross-validation hides every replicate of every gene in turn.
# Give the same splits to the tools that you would otherwise use: the mean of the other
# replicates at that hour, and scikit-learn's imputer on the matrix of genes by samples. The
# imputer does far better with each gene standardised and with some shrinkage, so it gets both.


def other_replicates(known, hidden):
    means = known.groupby(["gene", "hour"])["expression"].mean()
    return means.reindex(pd.MultiIndex.from_frame(hidden[["gene", "hour"]])).to_numpy()


def imputer(known, hidden):
    matrix = known.pivot(index="gene", columns=["replicate", "hour"], values="expression")
    values = matrix.to_numpy()
    centre, scale = np.nanmean(values, axis=1)[:, None], np.nanstd(values, axis=1)[:, None]
    filler = IterativeImputer(Ridge(alpha=3), max_iter=50, tol=0.02)
    full = centre + scale * filler.fit_transform((values - centre) / scale)
    rows = matrix.index.get_indexer(hidden["gene"])
    columns = matrix.columns.get_indexer(pd.MultiIndex.from_frame(hidden[["replicate", "hour"]]))
    return full[rows, columns]


folds = []
for train, test in splitter.split(X):
    known, hidden = table.iloc[train], table.iloc[test].copy()
    model.fit(X.iloc[train], y.iloc[train])
    hidden["skhmogp"], hidden["std"] = model.predict(X.iloc[test], return_std=True)
    hidden["imputer"] = imputer(known, hidden)
    hidden["other replicates"] = other_replicates(known, hidden)
    folds.append(hidden)
results = pd.concat(folds)

# %%
# Some genes vary far more than others, so we divide each squared error by its gene's variance.
# On that scale 0 is perfect, and 1 is no better than the gene's overall mean.

methods = ["skhmogp", "imputer", "other replicates"]
variance = results.groupby("gene")["expression"].transform("var")
errors = results[methods].sub(results["expression"], axis=0).pow(2).div(variance, axis=0)
print(errors.mean().round(3).to_string())

held = coverage(results["expression"], results["skhmogp"], results["std"])
print(f"\nThe 95% intervals hold {held:.1%} of the hidden values.")

# %%
# Averages can hide a few bad failures, so look at each gene too, and at intervals of every width.

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
by_gene = errors.groupby(results["gene"]).mean()
left.loglog(by_gene["imputer"], by_gene["skhmogp"], ".")
limits = np.array([by_gene.min().min(), by_gene.max().max()])
left.plot(limits, limits, "--", color="grey")
left.set(xlabel="the imputer's error", ylabel="skhmogp's error", title="One dot for each gene")
plotting.plot_calibration(model, X.iloc[test], y.iloc[test], ax=right)
right.set_title("The last fold's intervals")
plt.show()

# %%
# On the left, skhmogp did better on the genes below the diagonal. On the right, a line on the
# diagonal means that intervals hold what they claim. Below it they are too narrow, and above it
# too wide.
#
# With your own data
# ------------------
# - Cross-validate as here, and then fit on all the rows that you have. To fill a gap, pass its
#   gene, replicate and hour to ``predict``.
# - Hide the kind of rows that you lack: see :doc:`/cross_validation`.
# - The check assumes that values went missing by accident. If they are missing because they were
#   low, say so with ``censored_col``, as in :doc:`patients`.
# - Filled values are no new evidence. Don't pass them to a test as if they were measured.
