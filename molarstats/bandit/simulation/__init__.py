"""Environments, and experiments in them."""
