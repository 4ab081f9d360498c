"""
RNA-seq from counts to answers
==============================

Which genes of the liver follow the clock, which differ on a high-fat diet, and which move
together? We go from a count matrix to a table of results, with one fit.

The data are from Quagliarini et al., Molecular Cell 76 (2019), GEO GSE108688, as the R package
compareRhythms publishes them. There are 36 mice: three on each of two diets, at each of six hours
of the day. The first run downloads 1.3 MB.
"""

# %%
# A matrix and a sample sheet
# ---------------------------
# You probably have a matrix of genes by samples, and a sheet that describes the samples. The
# loader gives a long table, so we first put it into that form.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from skhmogp import HMOGPLVRegressor, analysis, plotting
from skhmogp.datasets import fetch_liver, wide_to_long

liver = fetch_liver(as_frame=True).frame
sheet = liver[["mouse", "hour", "diet"]].drop_duplicates(ignore_index=True)
counts = liver.pivot(index="gene", columns="mouse", values="count").astype(int)

# Genes have Ensembl's IDs. We name six of the core clock, to check the answers by.
clock = {
    "ENSMUSG00000055116.6": "Arntl",
    "ENSMUSG00000020889.10": "Nr1d1",
    "ENSMUSG00000059824.4": "Dbp",
    "ENSMUSG00000055866.7": "Per2",
    "ENSMUSG00000020038.9": "Cry1",
    "ENSMUSG00000026077.9": "Npas2",
}
counts = counts.rename(index=clock)
print(counts.iloc[:4, :4])

# %%
# The long table
# --------------
# ``wide_to_long`` matches the matrix to the sheet by the samples' names. Some samples were
# sequenced more deeply than others, and a size factor says by how much. Don't divide the counts by
# it: the model needs the raw counts, to know how noisy each one is. We then drop the genes that are
# hardly expressed, which cost time and can show nothing.

X, y = wide_to_long(
    counts, sheet, columns=["mouse", "hour", "diet"], size_factors=True, as_frame=True
)
X = X.rename(columns={"output": "gene"})
expressed = y.groupby(X["gene"]).transform("mean") >= 10
X, y = X[expressed], y[expressed]
print(f"{X['gene'].nunique():,} genes\n")
print(X.join(y).head())

# %%
# The fit
# -------
# Each argument names a column's role. The one column left over, the hour, is the input. Each
# sample comes from another mouse, so each is a replica with one point. ``period=24`` says that hour
# 24 is hour 0 again, so the curves join up across the night.

model = HMOGPLVRegressor(
    output_col="gene",
    replica_col="mouse",
    group_col="diet",
    exposure_col="size_factor",
    likelihood="negative_binomial",
    period=24,
).fit(X, y)

plotting.plot_groups(model, list(clock.values()), fold=True)
plt.show()

# %%
# Look before you test. Each dot is a mouse, on normal chow (NC) or the high-fat diet (HFD), and the
# hours count from when the lights go on. The lines should run through the dots without chasing
# single ones. A band shows how well its line is known.
#
# Are the samples sound?
# ----------------------
# ``outliers`` scores each sample over all genes, as if the fit had not seen it. It looks for a
# sample that is far off in any way, and for one that resembles the other diet.

samples = pd.DataFrame(analysis.outliers(model, by="sample"))
print(samples.nlargest(3, "score").round(3).to_string(index=False))

# %%
# A score is in standard deviations, so the highest of 36 is about 2 by chance. ``plot_factors``
# shows in what way a sample is odd. It sums the genes up in a few factors, and draws each sample's
# place on them.

plotting.plot_factors(model, n_factors=4, n_outputs=5, fold=True)
plt.show()

# %%
# A factor may follow the hour, the diet, or neither. One that follows neither is a batch, the RNA's
# quality or a mouse's own state, and a dot far from the rest is a sample to look up in the lab's
# records. We have none, so all samples stay. The tests below allow for such shared noise.
#
# Which genes are rhythmic?
# -------------------------
# ``trend_test`` asks of each gene whether it changes with the hour. It looks for any smooth
# change, and so assumes no sine wave. Over a single day, it can't tell a rhythm from a one-off.

rhythm = pd.DataFrame(analysis.trend_test(model), index=model.outputs_)
rhythm["rank"] = rhythm["p_value"].rank().astype(int)
print(f"{(rhythm['q_value'] < 0.05).sum():,} genes change over the day, at q < 0.05\n")
print(rhythm.loc[list(clock.values()), ["rank", "q_value", "amplitude", "peak_x"]])

# %%
# The clock genes rank near the top, as they should. Of the genes with a ``q_value`` under 0.05,
# expect up to 5% to be false finds. ``amplitude`` is the natural log of the peak over the trough,
# so 0.7 is a doubling. ``peak_x`` is the hour of the peak. For each diet's own peak, with an
# interval, use ``curve_features``:

features = pd.DataFrame(analysis.curve_features(model, outputs=["Arntl", "Nr1d1", "Dbp"]))
print(features.query("feature == 'peak_x'").round(1).to_string(index=False))

# %%
# Does the diet change a gene's level, or its shape?
# --------------------------------------------------
# ``group_test`` asks whether the two diets' curves differ at all. ``part`` splits that question:
# ``"level"`` is about the daily mean, and ``"shape"`` about a difference that changes with the
# hour, as when a rhythm shifts or flattens.

diet = pd.DataFrame(
    {part: analysis.group_test(model, part=part).q_value for part in ("any", "level", "shape")},
    index=model.outputs_,
)
print(f"{(diet['any'] < 0.05).sum():,} genes differ by diet, at q < 0.05\n")
print(pd.crosstab(diet["level"] < 0.05, diet["shape"] < 0.05))

# %%
# A test of the daily mean would miss a rhythm that has only shifted in time. But a shape is harder
# to prove: it rests on three mice at each hour, and the level on eighteen. So few genes pass that
# test here.

of_level, of_shape = (diet[part].nsmallest(3).index for part in ("level", "shape"))
plotting.plot_groups(model, [*of_level, *of_shape], fold=True)
plt.show()

# %%
# The first three genes differ most clearly in level, and the others in shape.
#
# By how much, and in which direction?
# ------------------------------------
# ``effect`` gives the mean difference with its sign and its interval. For counts that is the
# natural log of a fold change, so divide by log 2 for the usual unit.

change = pd.DataFrame(analysis.effect(model, between=("HFD", "NC")), index=model.outputs_)
log2_fold = change[["estimate", "lower", "upper"]] / np.log(2)
print(log2_fold.loc[of_level].round(2))

large = analysis.effect(model, between=("HFD", "NC"), at_least=np.log(1.5))
print(f"\n{(large.q_value < 0.05).sum():,} genes differ by more than a factor of 1.5")

# %%
# The difference need not be the same at all hours.

plotting.plot_difference(model, "HFD", "NC", outputs=["Arntl", "Nr1d1", "Dbp"])
plt.show()

# %%
# Above zero, a gene is higher on the high-fat diet. Where the difference swings from one side to
# the other, the rhythm has shifted.
#
# Which genes move together?
# --------------------------
# ``cluster_outputs`` groups the trends by shape, whatever their level and amplitude. A flat gene
# has no shape to speak of, so we cluster those that passed the trend test.

hits = rhythm.index[rhythm["q_value"] < 0.05]
clusters = analysis.cluster_outputs(model, n_clusters=6, outputs=hits)
plotting.plot_clusters(model, n_clusters=6, outputs=hits)
plt.show()

# %%
# Peaks fall at all hours, so the clusters are slices of a circle and six is our choice. Leave
# ``n_clusters`` out to let the data choose. A heat map shows the genes one by one, on both diets.

plotting.plot_heatmap(model, rhythm["p_value"].nsmallest(300).index)
plt.show()

# %%
# A table of results
# ------------------
# ``results.to_csv("liver.csv")`` would save it.

results = pd.DataFrame(
    {
        "rhythm_q": rhythm["q_value"],
        "fold": np.exp(rhythm["amplitude"]),
        "peak": rhythm["peak_x"],
        "diet_q": diet["any"],
        "shape_q": diet["shape"],
        "log2_fold": log2_fold["estimate"],
        "cluster": pd.Series(clusters.labels, hits),
    }
)
both = results.query("rhythm_q < 0.05 and diet_q < 0.05").sort_values("rhythm_q")
print(f"{len(both):,} genes are rhythmic and differ by diet\n")
print(both.head(8).to_string(float_format="{:.3g}".format))

# %%
# With your own data
# ------------------
# - If you sample the same animal again and again, give its samples the same replica label. The
#   tests count replicas as evidence, and they can only know them from that column.
# - Name a batch in ``batch_col``. Add the sex with ``group_col=["diet", "sex"]``, and then say
#   which to test: ``group_test(model, "diet")``.
# - Size factors assume that most genes don't change. If most do, see :doc:`/tables`.
# - :doc:`/analysis` says how the tests work, and :doc:`/accuracy` how well their p-values hold.
