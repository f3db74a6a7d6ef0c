"""Iceberg tables, whose manifests `pyiceberg` reads."""

from __future__ import annotations

import gzip
import io
from collections import defaultdict
from typing import TYPE_CHECKING, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lpclust_dask.arrays import Array
from lpclust_dask.errors import InputError
from lpclust_dask.sources.extras import require
from lpclust_dask.sources.lakehouse.logs import ICEBERG_METADATA
from lpclust_dask.sources.lakehouse.snapshot import LiveFile, Snapshot, TableColumn, pack_positions
from lpclust_dask.store.access import StorageOptions, one_line, read_bytes, shown
from lpclust_dask.store.folders import names_in

if TYPE_CHECKING:  # pyiceberg is an extra, so functions import it once `snapshot` has found it
    from pyiceberg.io import FileIO
    from pyiceberg.manifest import DataFile
    from pyiceberg.table import FileScanTask, Table
    from pyiceberg.table.metadata import TableMetadata

_S3_SETTINGS = {
    "endpoint": "endpoint_url",
    "access-key-id": "key",
    "secret-access-key": "secret",
    "session-token": "token",
    "profile-name": "profile",
}


class Stored:
    """pyiceberg's FileIO and InputFile, on our store. Its own would follow settings in the table's files."""

    def __init__(self, settings: StorageOptions, location: str = "") -> None:
        self._settings = settings
        self.location = location

    def new_input(self, location: str) -> Stored:
        return Stored(self._settings, location)

    def open(self, seekable: bool = True) -> io.BytesIO:
        return io.BytesIO(read_bytes(_url(self.location), self._settings))


def settings_of(table: Table) -> dict[str, object]:
    """Return the storage options that the catalog gave a table."""
    properties = table.io.properties

    def given(name: str) -> str | None:
        """A key under client. serves all of AWS, and one under s3. comes before it."""
        return properties.get(f"s3.{name}") or properties.get(f"client.{name}")

    settings: dict[str, object] = {
        ours: given(theirs) for theirs, ours in _S3_SETTINGS.items() if given(theirs)
    }
    if region := given("region"):
        settings["client_kwargs"] = {"region_name": region}
    return settings if table.metadata.location.startswith("s3") else {}


def current_metadata(root: str, settings: StorageOptions) -> str:
    """Return the metadata file of a table that needs no catalog."""
    names = names_in(f"{root}/metadata", settings)
    found = [match for match in map(ICEBERG_METADATA.fullmatch, names) if match]
    newest = max(found, key=lambda match: int(match[1] or match[2]))
    # A table with a hint commits by renaming to the next vN, and updates the hint only afterwards.
    if "version-hint.text" in names:
        hint = read_bytes(f"{root}/metadata/version-hint.text", settings).decode(errors="replace").strip()
        if (newest[1] and hint.isdigit()) or newest[0] in (hint, f"{hint}.metadata.json"):
            return f"{root}/metadata/{newest[0]}"
    raise InputError(
        f"{shown(root)} is an Iceberg table, and only its catalog knows which state is current; pass the "
        f"pyiceberg table, or name its metadata file (the newest is metadata/{newest[0]})"
    )


def snapshot(table: str | Table, settings: StorageOptions) -> Snapshot:
    """`table` is the URL of a metadata file, or a pyiceberg table."""
    name = shown(table if isinstance(table, str) else table.metadata.location)
    require("pyiceberg", "iceberg", f"reading the Iceberg table {name}")
    from pyiceberg.table import DataScan

    try:
        metadata = _metadata(table, settings) if isinstance(table, str) else table.metadata
        store = Stored(settings)
        scan = DataScan(metadata, cast("FileIO", store))  # which only reads
        tasks = list(scan.plan_files())
        description = (
            f"snapshot {metadata.current_snapshot_id} of the Iceberg table {shown(metadata.location)}"
        )
        return Snapshot(
            _url(metadata.location), description, _columns(metadata), _files(tasks, metadata, store)
        )
    except InputError:
        raise
    except Exception as error:  # pyiceberg passes on the errors of its JSON and Avro parsers
        if "equality deletes" in str(error):
            raise _unsupported(name, "equality deletes") from None
        raise InputError(f"cannot read the Iceberg table {name}: {one_line(error, name, settings)}") from None


def _metadata(url: str, settings: StorageOptions) -> TableMetadata:
    from pyiceberg.table.metadata import TableMetadataUtil

    content = read_bytes(url, settings)
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    return TableMetadataUtil.parse_raw(content.decode())


def _columns(metadata: TableMetadata) -> list[TableColumn]:
    schema = metadata.schema()
    mapping = metadata.name_mapping()
    older_names = {entry.field_id: tuple(entry.names) for entry in mapping or ()}
    return [
        TableColumn(
            arrow,
            field.field_id,
            older_names.get(field.field_id, (field.name,) if mapping else ()),
            field.initial_default,
        )
        for field, arrow in zip(schema.fields, schema.as_arrow(), strict=True)
    ]


def _files(tasks: list[FileScanTask], metadata: TableMetadata, store: Stored) -> list[LiveFile]:
    from pyiceberg.transforms import IdentityTransform

    names = {field.field_id: field.name for field in metadata.schema().fields}
    specs = metadata.specs()
    deleted = _deleted_rows(tasks, metadata.location, store)
    files = []
    for task in tasks:
        file = task.file
        if file.file_format.name != "PARQUET":
            raise _unsupported(shown(metadata.location), f"{file.file_format.name} data files")
        partition = {
            names[field.source_id]: file.partition[index]
            for index, field in enumerate(specs[file.spec_id].fields)
            if isinstance(field.transform, IdentityTransform) and field.source_id in names
        }
        files.append(LiveFile(_url(file.file_path), partition, deleted.get(file.file_path, b"")))
    return files


def _deleted_rows(tasks: list[FileScanTask], location: str, store: Stored) -> dict[str, bytes]:
    """Read each file of position deletes once, and apply it to the data files that the manifests say."""
    applies_to: dict[DataFile, set[str]] = defaultdict(set)
    for task in tasks:
        for deletes in task.delete_files:
            applies_to[deletes].add(task.file.file_path)
    found: dict[str, list[Array]] = defaultdict(list)
    for deletes, paths in applies_to.items():
        form = deletes.file_format.name
        if form != "PARQUET":
            raise _unsupported(
                shown(location), "deletion vectors" if form == "PUFFIN" else f"{form} delete files"
            )
        content = pa.BufferReader(store.new_input(deletes.file_path).open().read())
        table = pq.ParquetFile(content).read(["file_path", "pos"])
        by_file = table.group_by("file_path").aggregate([("pos", "list")])
        for path, positions in zip(by_file["file_path"], by_file["pos_list"], strict=True):
            if path.as_py() in paths:
                found[path.as_py()].append(positions.values.to_numpy())
    return {path: pack_positions(np.concatenate(arrays)) for path, arrays in found.items()}


def _url(location: str) -> str:
    """Hadoop writes file:/path, and has schemes of its own for S3."""
    if location.startswith("file:"):
        return "/" + location.removeprefix("file:").lstrip("/")
    return location.replace("s3n://", "s3://", 1)


def _unsupported(name: str, feature: str) -> InputError:
    return InputError(
        f"the Iceberg table {name} has {feature}, which are not supported; rewrite its data files as "
        "Parquet, as compaction does"
    )
