"""Delta and Iceberg tables from the real writers. Each still has the files of rows that are gone."""

import json
import os
import pickle
import struct
import uuid
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, WriterProperties, write_deltalake
from older import needs
from pyiceberg import manifest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.typedef import Record
from pyiceberg.types import DoubleType
from pyroaring import BitMap64
from reading import POINTS, batches, batches_of, joined, parquet, refusal, rows, write

from lpclust_dask.schema.options import ReadOptions
from lpclust_dask.sources.lakehouse import snapshot
from lpclust_dask.sources.planning import plan
from lpclust_dask.store.access import read_bytes, write_bytes

LIVE = pa.table({"id": [7, 70, 700, 7000], "day": ["a b", "c%/é", None, "a b"], "v": POINTS})
STALE = pa.table({"id": [1, 2], "day": ["a b", "x"], "v": [[500.0, 1], [-900.0, 3]]})


@pytest.fixture(params=["disk", "s3"])
def root(request, tmp_path):
    return str(tmp_path / "t") if request.param == "disk" else f"s3://{request.getfixturevalue('bucket')}/t"


def by_id(data, **options):
    """Return the kept columns and the rows, in the order of the ids."""
    dataset = pickle.loads(pickle.dumps(plan(data, ReadOptions(keep=("id", "day"), **options))))
    found = batches_of(dataset)
    kept = pa.concat_tables(batch.kept for batch in found)
    return kept.append_column("v", pa.array(joined(found, "rows"))).sort_by("id").to_pydict()


def delta_settings(root):
    return (
        {"AWS_ENDPOINT_URL": os.environ["AWS_ENDPOINT_URL"], "AWS_ALLOW_HTTP": "true"}
        if "://" in root
        else None
    )


def commit(root, *actions):
    """Add to the log what deltalake reads and does not write."""
    version = DeltaTable(root, storage_options=delta_settings(root)).version() + 1
    write_bytes(f"{root}/_delta_log/{version:020}.json", "\n".join(map(json.dumps, actions)).encode())


def first_action(root, kind):
    log = read_bytes(f"{root}/_delta_log/{0:020}.json").splitlines()
    return next(action[kind] for action in map(json.loads, log) if kind in action)


@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_delta(root, mapping, monkeypatch):
    monkeypatch.setattr(snapshot, "MANY_FILES", 0 if mapping == "none" else 100)
    settings = delta_settings(root)
    configuration = {"delta.columnMapping.mode": mapping}
    both = pa.concat_tables([STALE, LIVE])
    write_deltalake(root, both, partition_by="day", configuration=configuration, storage_options=settings)
    table = DeltaTable(root, storage_options=settings)
    table.delete("id < 3")
    assert by_id(root) == by_id(table) == LIVE.to_pydict()
    assert len(rows(DeltaTable(root, 0, settings))) == 6
    assert "name the table's own folder" in refusal(f"{root}/*/*.parquet")


def test_delta_renames_and_new_columns(tmp_path):
    root = str(tmp_path)
    write_deltalake(root, pa.table({"a": [1], "b": [2]}), configuration={"delta.columnMapping.mode": "name"})
    facts = first_action(root, "metaData")
    swapped = facts["schemaString"].replace('"a"', '"?"').replace('"b"', '"a"').replace('"?"', '"b"')
    commit(root, {"metaData": facts | {"schemaString": swapped}})
    assert rows(root, columns=("a", "b")) == [[2, 1]]

    write_deltalake(tmp_path / "wider", pa.table({"a": [1]}))
    write_deltalake(tmp_path / "wider", pa.table({"a": [2], "b": [3]}), mode="append", schema_mode="merge")
    assert "column 'b': the value is missing" in refusal(tmp_path / "wider")
    assert rows(tmp_path / "wider", missing="drop") == [[2, 3]]
    write_deltalake(tmp_path / "wider", pa.table({"v": POINTS}), mode="append", schema_mode="merge")
    assert rows(tmp_path / "wider", missing="drop", columns="v") == POINTS


def delete_with_vector(root, positions):
    bitmap = struct.pack("<i", 1681511377) + BitMap64(positions).serialize()
    content = b"\1" + struct.pack(">i", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    write_bytes(f"{root}/deletion_vector_{uuid.UUID(int=0)}.bin", content)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": len(bitmap)}
    added = first_action(root, "add")
    commit(
        root,
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector | {"cardinality": len(positions)}}},
    )


def test_delta_deletion_vectors(root):
    write_deltalake(
        root,
        pa.table({"a": range(3000), "day": ["a b%"] * 3000}),
        partition_by="day",
        configuration={"delta.enableDeletionVectors": "true"},
        writer_properties=WriterProperties(max_row_group_size=500),
        storage_options=delta_settings(root),
    )
    before = plan(root, ReadOptions()).pieces[0].identity
    gone = {0, 17, *range(499, 1001), 2500}
    delete_with_vector(root, gone)
    for piece_bytes in 5000, 1 << 20:
        assert rows(root, piece_bytes=piece_bytes) == [[a] for a in range(3000) if a not in gone]
    assert plan(root, ReadOptions()).pieces[0].identity != before  # or a checkpoint would bring them back
    commit(root, {"metaData": first_action(root, "metaData") | {"configuration": {}}})
    DeltaTable(root, storage_options=delta_settings(root)).create_checkpoint()
    assert len(rows(root)) == 3000 - len(gone)


def test_delta_with_a_vector_for_only_some_files(root):
    settings = {"storage_options": delta_settings(root)}
    write_deltalake(
        root, pa.table({"a": [0, 1]}), configuration={"delta.enableDeletionVectors": "true"}, **settings
    )
    write_deltalake(root, pa.table({"a": [2, 3]}), mode="append", **settings)
    delete_with_vector(root, [1])
    assert sorted(rows(root)) == [[0], [2], [3]]


def as_user_defined(metadata):
    """Describe the last column as Spark describes an ML vector."""
    schema = json.loads(metadata["schemaString"])
    column = schema["fields"][-1]
    column["type"] = {
        "type": "udt",
        "class": "org.apache.spark.ml.linalg.VectorUDT",
        "sqlType": column["type"],
    }
    return metadata | {"schemaString": json.dumps(schema)}


@pytest.mark.parametrize("where", ["commit", "checkpoint"])
def test_delta_with_spark_ml_vectors(root, where):
    kind = pa.struct(
        {
            "type": pa.int8(),
            "size": pa.int32(),
            "indices": pa.list_(pa.int32()),
            "values": pa.list_(pa.float64()),
        }
    )
    vectors = [{"type": 1, "values": row} for row in [[9.0, 9.0], *POINTS[:3]]]
    vectors.append({"type": 0, "size": 2, "indices": [0], "values": [7.0]})
    table = pa.table({"id": range(5), "day": ["a b"] * 5, "v": pa.array(vectors, kind)})
    settings = delta_settings(root)
    configuration = {"delta.enableDeletionVectors": "true"}
    write_deltalake(root, table, partition_by="day", configuration=configuration, storage_options=settings)
    delete_with_vector(root, [0])
    metadata = as_user_defined(first_action(root, "metaData"))
    if where == "commit":
        commit(root, {"metaData": metadata})
    else:
        DeltaTable(root, storage_options=settings).create_checkpoint()
        url = f"{root}/_delta_log/{1:020}.checkpoint.parquet"
        saved = pq.read_table(pa.py_buffer(read_bytes(url)))
        column = [old and as_user_defined(old) for old in saved["metaData"].to_pylist()]
        column = pa.array(column, saved.schema.field("metaData").type)
        write_bytes(url, parquet(saved.set_column(saved.column_names.index("metaData"), "metaData", column)))
    assert rows(root) == POINTS
    assert rows(root, columns="id") == [[1], [2], [3], [4]]
    assert f"version {1 + (where == 'commit')} of" in plan(root, ReadOptions()).schema.notes[0]


def test_delta_faults(tmp_path):
    root = str(tmp_path)
    write_deltalake(root, LIVE)
    (path,) = DeltaTable(root).file_uris()
    os.remove(path)
    assert "does not exist" in refusal(root)
    DeltaTable(root).delete()
    assert batches(root) == []
    features = {"readerFeatures": ["timeWarp"], "writerFeatures": ["timeWarp"]}
    commit(root, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    assert "timeWarp" in refusal(root)


WRITES_ICEBERG = needs("pyarrow", "18", "writing with pyiceberg")


def iceberg(root, tmp_path, schema=LIVE.schema, **properties):
    settings = {
        "py-io-impl": "pyiceberg.io.fsspec.FsspecFileIO",
        "s3.endpoint": os.environ["AWS_ENDPOINT_URL"],
        "s3.region": "us-east-1",
    }
    catalog = SqlCatalog("c", uri=f"sqlite:///{tmp_path}/c.db", warehouse=root, **settings)
    catalog.create_namespace("n")
    return catalog.create_table("n.t", schema, location=root, properties=properties)


@WRITES_ICEBERG
def test_iceberg(root, tmp_path):
    table = iceberg(root, tmp_path, **{"write.object-storage.enabled": "true"})
    assert batches(table) == []
    table.append(STALE)
    table.overwrite(LIVE[:2])
    with table.update_spec() as change:
        change.add_identity("day")
    with table.update_schema() as change:
        change.rename_column("v", "embedding")
    table.append(LIVE[2:].rename_columns(["id", "day", "embedding"]))
    assert by_id(table, columns="embedding") == by_id(table.metadata_location) == LIVE.to_pydict()
    assert table.metadata_location.rpartition("/")[2] in refusal(root)
    assert "Iceberg table" in refusal(f"{root}/data")

    write_bytes(f"{root}/metadata/v99.metadata.json", read_bytes(table.metadata_location))
    write_bytes(f"{root}/metadata/version-hint.text", b"98")
    assert by_id(root) == LIVE.to_pydict()


@WRITES_ICEBERG
def test_iceberg_columns_go_by_id_or_by_the_name_mapping(tmp_path):
    table = iceberg(f"file://{tmp_path}/t", tmp_path, pa.schema({"a": pa.float64(), "b": pa.float64()}))
    table.append(pa.table({"a": [1.0], "b": [2.0]}))
    table.add_files([str(write(tmp_path / "plain.parquet", parquet({"a": [3.0], "b": [4.0]})))])
    with table.update_schema() as change:
        change.rename_column("a", "c")
    assert sorted(rows(table, columns=("c", "b"))) == [[1, 2], [3, 4]]
    with table.update_schema() as change:
        change.delete_column("b")
    with table.update_schema() as change:
        change.add_column("b", DoubleType())
    # The old column of that name is not the new one, except where only a name tells.
    assert rows(table, missing="drop") == [[3, 4]]
    assert table.scan().to_arrow().drop_null().to_pylist() == [{"c": 3, "b": 4}]


def add_delete_file(table, content, form, columns):
    """Commit a delete file, which pyiceberg reads and does not write."""

    class Writer(manifest.ManifestWriterV2):
        def content(self):
            return manifest.ManifestContent.DELETES

    url = f"{table.location()}/data/{uuid.uuid4()}.parquet"
    stored = parquet(columns)
    write_bytes(url, stored)
    deletes = manifest.DataFile.from_args(
        content=content,
        file_path=url,
        file_format=form,
        partition=Record(),
        record_count=1,
        file_size_in_bytes=len(stored),
    )
    current = table.current_snapshot()
    number = current.snapshot_id
    sequence = current.sequence_number
    with Writer(
        table.spec(), table.schema(), table.io.new_output(f"{url}.avro"), number, "deflate"
    ) as writer:
        writer.add_entry(
            manifest.ManifestEntry.from_args(
                status=manifest.ManifestEntryStatus.ADDED, snapshot_id=number, data_file=deletes
            )
        )
    listed = [*current.manifests(table.io), writer.to_manifest_file()]
    with manifest.write_manifest_list(
        2, table.io.new_output(f"{url}.list.avro"), number, None, sequence, "deflate"
    ) as writer:
        writer.add_manifests(listed)
    facts = read_bytes(table.metadata_location).replace(
        current.manifest_list.encode(), f"{url}.list.avro".encode()
    )
    write_bytes(f"{url}.metadata.json", facts)
    return f"{url}.metadata.json"


@WRITES_ICEBERG
def test_iceberg_delete_files(root, tmp_path):
    table = iceberg(root, tmp_path)
    table.append(pa.concat_tables([STALE[:1], LIVE, STALE[1:]]))
    (task,) = table.scan().plan_files()
    kinds = manifest.DataFileContent
    forms = manifest.FileFormat
    positions = {"file_path": [task.file.file_path, task.file.file_path, "another"], "pos": [0, 5, 2]}
    assert by_id(add_delete_file(table, kinds.POSITION_DELETES, forms.PARQUET, positions)) == LIVE.to_pydict()
    assert "has equality deletes" in refusal(
        add_delete_file(table, kinds.EQUALITY_DELETES, forms.PARQUET, {"id": [1]})
    )
    assert "has deletion vectors" in refusal(
        add_delete_file(table, kinds.POSITION_DELETES, forms.PUFFIN, positions)
    )
