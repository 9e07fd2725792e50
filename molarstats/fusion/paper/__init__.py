"""The estimator of the paper, and separate fits as its limit."""
