"""A bandit's state and its file."""
