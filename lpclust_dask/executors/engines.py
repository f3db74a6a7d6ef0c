"""Choose the executor of a job.

Spark is an extra, and a stream or a model needs no Dask, so each engine is imported when a job needs it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from lpclust_dask.executors.executor import Executor
from lpclust_dask.settings import Settings
from lpclust_dask.sources.in_memory import is_spark
from lpclust_dask.sources.source import Source


@contextmanager
def open_executor(data: object, source: Source, settings: Settings, tasks: object) -> Iterator[Executor]:
    """A Spark DataFrame runs on its own session, and all other data on Dask.

    `tasks` are functions whose modules a cluster must be able to import.
    """
    from lpclust_dask.executors.dask import choice
    from lpclust_dask.executors.dask.executor import sample_of

    where = choice.chosen(settings.scheduler)
    if is_spark(data):
        from lpclust_dask.executors.spark.executor import SparkExecutor
        from lpclust_dask.sources.objects.spark_frames import frame_of

        yield SparkExecutor(frame_of(source), choice.local_threads(where), settings.progress)
    elif choice.is_this_process(where):
        yield local_executor(settings)
    else:
        from lpclust_dask.executors.dask.cluster import open_cluster  # distributed takes a second to import

        sample = tasks, sample_of(source)
        with open_cluster(where, settings.timeout, choice.in_task(), sample, settings.progress) as cluster:
            yield cluster


def local_executor(settings: Settings) -> Executor:
    """Return this process's threads, wherever the settings would run a job."""
    from lpclust_dask.executors.dask.choice import local_threads
    from lpclust_dask.executors.dask.executor import DaskExecutor

    return DaskExecutor(local_threads(settings.scheduler), settings.progress)
