"""Choose the numbers of inducing points by cross-validation."""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from skhmogp import HMOGPLVRegressor
from skhmogp.datasets import make_hierarchical
from skhmogp.metrics import neg_nlpd_scorer
from skhmogp.model_selection import WithinCurveKFold

X, y = make_hierarchical(n_outputs=8, n_points=16, random_state=0)
input_counts, latent_counts = [4, 8, 16], [2, 8]

search = GridSearchCV(
    # The paper's model. Only an RBF latent kernel has inducing positions to count.
    HMOGPLVRegressor(latent_kernel="rbf", latent_dim=2, output_effects=False, tol=3e-3),
    {"n_inducing": input_counts, "n_inducing_latent": latent_counts},
    scoring=neg_nlpd_scorer,
    cv=WithinCurveKFold(2),
).fit(X, y)
print(f"Best: {search.best_params_}")
print(f"NLPD {-search.best_score_:.3f}")

results = search.cv_results_
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for count in latent_counts:
    scores = results["mean_test_score"][results["param_n_inducing_latent"] == count]
    ax.plot(input_counts, -scores, marker="o", label=f"n_inducing_latent={count}")
ax.set(xlabel="n_inducing", xticks=input_counts, ylabel="NLPD (lower is better)")
ax.legend()
figure.savefig("grid_search.png")
print("Saved grid_search.png")
