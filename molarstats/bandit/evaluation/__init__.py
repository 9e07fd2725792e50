"""The value of one policy, from the log of another."""
