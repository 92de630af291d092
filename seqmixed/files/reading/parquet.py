"""Read a Parquet file."""

from pathlib import Path

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.grid import Columns, check_size
from seqmixed.files.reading.options import Options, library, parsing
from seqmixed.files.reading.typed import settle
from seqmixed.notes import remark


def read_parquet(file: Path, options: Options) -> Columns:
    """The file's columns, with a named pandas index among them."""
    parquet = library("pyarrow.parquet", "Parquet")
    with parsing(file, "Parquet"), parquet.ParquetFile(file) as source:
        about = source.metadata
        names = options.choose(source.schema_arrow.names)
        check_size(str(file), about.num_rows, len(names))
        groups = map(about.row_group, range(about.num_row_groups))
        parts = [group.column(at) for group in groups for at in range(group.num_columns)]
        size = sum(
            part.total_uncompressed_size
            for part in parts
            if part.path_in_schema not in options.unread
        )
        if size > limits.DATA_FILE_BYTES:
            raise SeqmixedError(
                f"{file} is too large when unpacked: {size:,} bytes, and the limit is "
                f"{limits.DATA_FILE_BYTES:,}. Export only what the analysis needs."
            )
        # As floats, long ids in a column with gaps would lose their last digits.
        table = source.read(names if options.unread else None, use_pandas_metadata=True)
        frame = table.to_pandas(integer_object_nulls=True)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    if frame.index.names == [None] and frame.index.dtype.kind not in "iu":
        options.notes.append(
            remark(
                "unnamed-column", "The row labels have no name and are called 'index'.", masked=True
            )
        )
        frame = frame.reset_index(names="index", allow_duplicates=True)
    columns = [(str(name).strip(), column) for name, column in frame.items()]
    return [(name, settle(name, column, options)) for name, column in columns]
