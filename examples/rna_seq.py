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
from skhmogp.datasets import fetch_liver, size_factors, wide_to_long

liver = fetch_liver(as_frame=True).frame
sheet = liver[["mouse", "hour", "diet"]].drop_duplicates(ignore_index=True)
counts = liver.pivot(index="gene", columns="mouse", values="count")[sheet["mouse"]].astype(int)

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
# Size factors
# ------------
# Some samples were sequenced more deeply than others. A size factor says by how much. Don't
# divide the counts by it: the model needs the raw counts, to know how noisy each one is. We also
# drop the genes that are hardly expressed, which cost time and can show nothing.

sheet["size_factor"] = size_factors(counts)
counts = counts[counts.mean(axis=1) >= 10]
columns = ["mouse", "hour", "diet", "size_factor"]
X, y = wide_to_long(counts, sheet, columns=columns, as_frame=True)
X = X.rename(columns={"output": "gene"})
print(f"{len(counts):,} genes\n")
print(X.join(y).head())

# %%
# The fit
# -------
# Each argument names a column's role. The one column left over, the hour, is the input. Each
# sample comes from another mouse, so each is a replica with one point.

model = HMOGPLVRegressor(
    output_col="gene",
    replica_col="mouse",
    group_col="diet",
    exposure_col="size_factor",
    likelihood="negative_binomial",
).fit(X, y)

# %%
# Look before you test. ``predict_trend`` gives a gene's expected count in a typical mouse, at a
# size factor of 1.

hours = np.linspace(0, 20, 81)
figure, axes = plt.subplots(2, 3, figsize=(9, 5), sharex=True, layout="constrained")
for ax, gene in zip(axes.flat, clock.values(), strict=True):
    for diet, mice in sheet.groupby("diet"):
        grid = pd.DataFrame(
            {"gene": gene, "mouse": "any", "hour": hours, "diet": diet, "size_factor": 1.0}
        )
        (line,) = ax.plot(hours, model.predict_trend(grid), label=diet)
        scaled = counts.loc[gene, mice["mouse"]].to_numpy() / mice["size_factor"]
        ax.plot(mice["hour"], scaled, ".", color=line.get_color())
    ax.set(title=gene, xticks=sheet["hour"].unique())
axes[0, 0].legend()
figure.supxlabel("hours after the lights go on")
figure.supylabel("count / size factor")
plt.show()

# %%
# Each dot is a mouse, on normal chow (NC) or the high-fat diet (HFD). The lines should run through
# the dots without chasing single ones. They fall short of the highest peaks: the fit learns from
# all genes how large a rhythm usually is, and the clock's are the largest.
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
# so 0.7 is a doubling. ``peak_x`` is the hour of the peak.
#
# Which genes differ by diet?
# ---------------------------
# ``group_test`` asks whether the two diets' curves differ at all, in level or in shape.

diet = pd.DataFrame(analysis.group_test(model), index=model.outputs_)
print(f"{(diet['q_value'] < 0.05).sum():,} genes differ by diet, at q < 0.05")

clearest = diet["p_value"].nsmallest(3).index
plotting.plot_difference(model, "HFD", "NC", outputs=[*clearest, "Arntl", "Nr1d1", "Dbp"])
plt.show()

# %%
# Each panel is the log of the fold change over the day. Above zero, the gene is higher on the
# high-fat diet. The first three genes have the smallest p-values. A difference that swings from
# one side to the other, as in the clock genes, is a rhythm that has shifted in time. A test of
# the daily mean would miss it.
#
# Which genes move together?
# --------------------------
# ``cluster_outputs`` groups the trends by shape, whatever their level and amplitude.

clusters = analysis.cluster_outputs(model, n_clusters=6)
plotting.plot_clusters(model, n_clusters=6)
plt.show()

# %%
# Peaks fall at all hours, so the clusters are slices of a circle and six is our choice. Leave
# ``n_clusters`` out to let the data choose. Every gene gets a cluster, even a flat one: read the
# clusters of the genes that passed the trend test.
#
# A table of results
# ------------------
# ``results.to_csv("liver.csv")`` would save it.

results = pd.DataFrame(
    {
        "rhythm_q": rhythm["q_value"],
        "fold": np.exp(rhythm["amplitude"]),
        "peak": rhythm["peak_x"],
        "diet_q": diet["q_value"],
        "diet_fold": np.exp(diet["amplitude"]),
        "cluster": clusters.labels,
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
# - Add a batch or the sex with ``group_col=["diet", "batch"]``, and then say which to test:
#   ``group_test(model, "diet")``.
# - :doc:`/analysis` says how the tests work, and :doc:`/accuracy` how well their p-values hold.
