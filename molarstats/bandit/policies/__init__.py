"""The bandits, and how they choose an arm."""
