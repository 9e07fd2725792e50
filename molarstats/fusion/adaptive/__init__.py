"""Empirical-Bayes shrinkage under a mixture prior."""
