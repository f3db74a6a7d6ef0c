"""Run an elbow sweep under spark-submit and print the curve. docs/spark.md says how to ship the package."""

import argparse

from pyspark.sql import SparkSession

import lpclust_dask as lp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="a path that Spark can read, or with --format table, a table's name")
    parser.add_argument("--format", default="parquet", help="as for spark.read.format")
    parser.add_argument("--columns", nargs="+", help="default: the one vector column, or all numeric ones")
    parser.add_argument("--k-max", type=int, default=20)
    parser.add_argument("--p", type=float, default=2)
    parser.add_argument("--summary", help="a .lpc file to save, which answers later questions without Spark")
    args = parser.parse_args()

    read = SparkSession.builder.appName("lpclust").getOrCreate().read
    frame = read.table(args.data) if args.format == "table" else read.load(args.data, args.format)
    try:
        summary = lp.summarize(frame, args.k_max, args.p, columns=args.columns)
        if args.summary:
            summary.save(args.summary)
        print(lp.elbow(summary))
    except lp.InputError as error:
        parser.exit(2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
