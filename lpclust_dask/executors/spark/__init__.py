"""Run passes on the session of a Spark DataFrame, classic or Connect.

Columns are named in SQL text throughout, since pyspark's functions pick their mode from global state.
"""
