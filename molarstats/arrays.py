"""Names for array types. Shapes are stated with M groups, d terms and N rows."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]

# The floor on a denominator or a logarithm's argument that may be exactly zero.
TINY = 1e-300
