"""Read a Parquet file."""

from pathlib import Path

from seqmixed import limits
from seqmixed.errors import SeqmixedError
from seqmixed.files.reading.grid import Columns, check_size
from seqmixed.files.reading.options import Options, library, parsing
from seqmixed.files.reading.typed import settle


def read_parquet(file: Path, options: Options) -> Columns:
    """The file's columns, with a named pandas index among them."""
    parquet = library("pyarrow.parquet", "Parquet")
    with parsing(file, "Parquet"), parquet.ParquetFile(file) as source:
        about = source.metadata
        check_size(str(file), about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if size > limits.DATA_FILE_BYTES:
            raise SeqmixedError(
                f"{file} is too large when unpacked: {size:,} bytes, and the limit is "
                f"{limits.DATA_FILE_BYTES:,}. Export only what the analysis needs."
            )
        # As floats, long ids in a column with gaps would lose their last digits.
        frame = source.read().to_pandas(integer_object_nulls=True)
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    if frame.index.names == [None] and frame.index.dtype.kind not in "iu":
        options.notes.append("The row labels have no name and are called 'index'.")
        frame = frame.reset_index(names="index", allow_duplicates=True)
    columns = [(str(name).strip(), column) for name, column in frame.items()]
    return [(name, settle(name, column, options)) for name, column in columns]
