"""What a bandit remembers and believes, and how it refits."""
