"""The engine for several groupings: the same likelihood, by one sparse factorisation."""
