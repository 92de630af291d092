"""The saved record of a trial. Nothing outside this package knows its format."""

from seqmixed.monitor.record.codec import Contents, checksums, load, save

__all__ = ["Contents", "checksums", "load", "save"]
