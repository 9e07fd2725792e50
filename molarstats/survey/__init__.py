"""Complex samples and multiple imputation, from rows to GroupFits."""
