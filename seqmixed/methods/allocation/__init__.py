"""Response-adaptive allocation with immediate responses (Cerutti 1998)."""

# An example of release 0.1.0 imported it from here.
from seqmixed.methods.allocation.design import allocation_design

__all__ = ["allocation_design"]
