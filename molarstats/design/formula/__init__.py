"""Formulas: parse them, check what they mean, and encode rows with them."""
