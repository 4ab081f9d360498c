"""What the model is: terms, kernels and likelihoods. How it is fitted is in `_solvers`."""
