"""Changes to a fitted model that its sweeps cannot make, one in each file.

A proposal takes a `Fit`, and gives a rival, or None if a cheap check shows no chance for one.
"""
