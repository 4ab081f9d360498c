"""From coded rows to statistics, a bound and a posterior.

Every term of the model is a linear combination of whitened features of x, so a fit is one
crossed random-effects problem. `Layout.split` divides the levels of the hierarchy. Those
above it form the *head*; the rows of one unit at the split form a *block*, and one output's
rows in one block form a *cell*. Own effects are eliminated cell by cell, shared effects
block by block, and the head last. With the split at the top there is one block and no head.
"""
