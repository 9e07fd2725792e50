"""What is computed from a finished fit: effects, means, contrasts, predictions."""
