"""The normal model of groups: its likelihood, optimiser and posterior, for OLS and GLMs."""
