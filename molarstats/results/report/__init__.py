"""Summaries and tables, and their export."""
