"""The engine for GLMs: the iteration, Laplace's approximation, and quadrature."""
