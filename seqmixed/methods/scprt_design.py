"""Where an example of release 0.1.0 imported this function from."""

from seqmixed.methods.scprt.design import scprt_design

__all__ = ["scprt_design"]
