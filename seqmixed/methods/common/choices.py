"""The arguments that take one of a few words, for type checkers and editors."""

from typing import Literal, TypeAlias

Better: TypeAlias = Literal["higher", "lower"]
FixedMethod: TypeAlias = Literal["f", "chi-square", "normal"]
PivotMethod: TypeAlias = Literal["exact", "approximate"]
Response: TypeAlias = Literal["binary", "normal"]
Rounding: TypeAlias = Literal["up", "nearest", "down"]
SequentialName: TypeAlias = Literal["rao", "rao1", "rao2", "f"]
