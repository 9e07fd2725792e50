"""Batched roots and solves, and the tolerances that decide rank."""
