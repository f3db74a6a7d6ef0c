"""What maps and combines: this process's threads, a Dask cluster or Spark. Start at executor.py."""
