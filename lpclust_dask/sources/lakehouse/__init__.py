"""Tables with a log. The client pins one snapshot and lists its live files; tasks read them as Parquet."""
