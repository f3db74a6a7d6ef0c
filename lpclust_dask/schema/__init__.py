"""Which columns become which features, and how. Each rule is here once, for files, frames and Spark.

`inspect` decides from a table's first rows, and its `TableSchema` turns each Arrow batch into rows. `clean`
checks, fills and scales those rows, and an array's too. Where the data could be meant in two ways, `doubts`
stops the job.
"""
