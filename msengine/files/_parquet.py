"""Parquet files, and folders of them as Spark and Arrow write."""

from pathlib import Path
from urllib.parse import unquote

from msengine._errors import DataError
from msengine._files import read_bytes
from msengine.files._grid import RawTable, Request, from_columns

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(path: Path, request: Request) -> RawTable:
    """Part by part, so that the parts need agree only on the columns that are used."""
    import pyarrow
    import pyarrow.parquet

    headers: dict[str, None] = {}
    tables = []
    for part, partition in _parts(path) if path.is_dir() else [(path, {})]:
        with pyarrow.parquet.ParquetFile(part) as file:
            names = file.schema_arrow.names
            table = file.read([names[at] for at in request.positions(names)])
        for name, value in partition.items():
            if name not in names:
                table = table.append_column(name, pyarrow.array([value] * len(table), "string"))
        headers |= dict.fromkeys([*names, *partition])
        tables.append(table)
    whole = pyarrow.concat_tables(tables, promote_options="permissive") if tables[1:] else tables[0]
    frame = whole.to_pandas(ignore_metadata=True)
    if not whole.num_columns:
        frame = frame.reindex(range(sum(map(len, tables))))
    return from_columns(str(request.source), frame, headers)


def _parts(folder: Path) -> list[tuple[Path, dict[str, str | None]]]:
    """Each file, with the values that folders named like `arm=A` give its rows."""
    if any(any(folder.glob(log)) for log in ("_delta_log", ".hoodie", "metadata/*.metadata.json")):
        raise DataError(
            f"{folder}: a Delta, Hudi or Iceberg table keeps the files of its earlier versions, "
            "so rows would count twice. Export it as plain Parquet."
        )
    parts = []
    for file in sorted(folder.rglob("*")):
        steps = file.relative_to(folder).parts
        if any(step[0] in "._" and "=" not in step for step in steps) or not file.is_file():
            continue
        if file.suffix.lower() in (".parquet", ".pq") or read_bytes(file, DataError, 4) == b"PAR1":
            pairs = (step.split("=", 1) for step in steps[:-1] if "=" in step)
            values = {unquote(k): None if v == _NO_VALUE else unquote(v) for k, v in pairs}
            parts.append((file, values))
    if not parts:
        raise DataError(f"{folder}: this is a folder without Parquet files. Name the data file.")
    return parts
