"""Fits with further groupings, or bars that the groups' own fits cannot express."""
