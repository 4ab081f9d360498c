"""A fit as plain values, with its checks and migrations."""
