"""Run passes on the session of a Spark DataFrame, classic or Connect.

Columns are named in SQL text throughout, since pyspark's functions pick their mode from global state.
"""


def is_spark(data: object) -> bool:
    """Tell without importing pyspark."""
    return any(kind.__module__.startswith("pyspark.") for kind in type(data).__mro__)
