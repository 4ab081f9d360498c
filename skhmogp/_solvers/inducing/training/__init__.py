"""Choosing a model's sizes and starting values, and maximising its bound."""
