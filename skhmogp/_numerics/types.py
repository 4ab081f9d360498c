"""Names for arrays, in annotations."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
# Arrays, scalars, or the boxes that autograd traces them in.
Parameters = dict[str, Any]
