"""Which columns become which features, and how. Each rule is here once, for files, frames and Spark.

`inspect` decides from a table's first rows, and its `TableSchema` turns each Arrow batch into rows.
`cleaning.Cleaner` fills and scales those rows, and an array's too. What was decided is kept in a summary's
or a model's `Schema`. Where the data could be meant in two ways, `doubts` stops the job.
"""
