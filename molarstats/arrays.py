"""Names for array types. Shapes are stated with M groups, d terms and N rows."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

# The floor on a denominator or a logarithm's argument that may be exactly zero.
TINY = 1e-300
# Temporary arrays are worked through in parts of this many values, which stay in cache.
VALUES_IN_CACHE = 2**16
