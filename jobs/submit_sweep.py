"""Run an elbow sweep on a Dask cluster and print the curve."""

import argparse

import lpclust_dask as lp


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="files, folders or globs that the workers can read")
    parser.add_argument("--scheduler", help="an address or a scheduler file; default: DASK_SCHEDULER_ADDRESS")
    parser.add_argument("--checkpoint", help="a folder for finished pieces, which a second run reuses")
    parser.add_argument("--k-max", type=int, default=20)
    parser.add_argument("--p", type=float, default=2)
    args = parser.parse_args()
    ks = range(1, args.k_max + 1)
    try:
        print(lp.elbow(args.data, k=ks, p=args.p, scheduler=args.scheduler, checkpoint=args.checkpoint))
    except (lp.InputError, lp.ClusterError) as error:
        parser.exit(75 if error.may_pass else 2, f"Error: {error}\n")


if __name__ == "__main__":
    main()
