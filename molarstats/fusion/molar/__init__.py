"""The default: weighted median, thresholding and re-estimation."""
