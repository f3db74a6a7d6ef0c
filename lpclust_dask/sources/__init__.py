"""Reading data: `plan` makes a `Source` of it, whose pieces each stream checked batches of rows.

A piece is one task's work, and is made of segments: ranges of files, or chunks of an array. A segment
yields each `RawBatch` of rows as it is stored, and the schema turns that into a `Batch`.

formats/ has the readers of files, lakehouse/ those of Delta and Iceberg tables, and objects/ those of
Python objects.
"""
