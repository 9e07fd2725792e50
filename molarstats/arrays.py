"""Names for array types, and numerical guards. Shapes have M groups, d terms and N rows."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

# The floor on a denominator or a logarithm's argument that may be exactly zero.
TINY = 1e-300
# Relative sizes: what arithmetic leaves of an exact zero, and what an ill-conditioned solve does.
ROUNDING = 1e-13
NEGLIGIBLE = 1e-8
# Stands in for infinite degrees of freedom, which sums and ratios could not take.
MOST_DF = 1e12
# Beyond this many, groups are summarised where a figure needs only their distribution.
MANY_GROUPS = 1000
# Temporary arrays are worked through in parts of this many values, which stay in cache.
VALUES_IN_CACHE = 2**16
