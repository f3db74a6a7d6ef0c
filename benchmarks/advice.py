"""How often the rules for tables stop a job or warn, on real sets and with a fault planted in them.

FOLDER has .npy files of rows, and labelled.npz with more sets. It measures no times.
"""

import logging
import string
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import click
import numpy as np
import pandas as pd

import lpclust_dask as lp
from lpclust_dask.arrays import Array

SIGNS = {  # by which each kind of message is known
    "Id or code": ("was left out", "looks like a"),
    "Units": ("count for nothing",),
    "Code for a gap": ("as a code for a gap",),
    "Drift": ("far from the values of the fit",),
    "Flag": ("only two values",),
    "Extreme rows": ("extreme values",),
}
PLANTED = "planted"
_WIDEST = 1000  # columns; the sets beyond it are sketched
_NAMES = ["".join(letters) for letters in product(string.ascii_lowercase, repeat=3)]  # with no numbers


def tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    sets = {file.stem: np.load(file) for file in sorted(folder.glob("*.npy"))}
    for name, rows in (sets | dict(np.load(folder / "labelled.npz"))).items():
        if rows.shape[1] <= _WIDEST:
            yield name, pd.DataFrame(rows.astype(float), columns=[f"x{x}" for x in _NAMES[: rows.shape[1]]])


def messages(call: Callable[[], lp.Curve | lp.Assignment]) -> list[str]:
    try:
        return call().to_dict()["warnings"]
    except lp.InputError as error:
        return [str(error)]


def of_sweep(table: pd.DataFrame, standardize: bool | None) -> list[str]:
    said = messages(partial(lp.elbow, table, standardize=standardize))
    if any("`na_values" in line or "looks like a" in line for line in said):
        return said
    used = lp.assign(table, 1, standardize=False).model.columns or ()
    return said + [f"{name!r} was left out" for name in table.columns if name not in used]


def of_new_data(old: pd.DataFrame, new: pd.DataFrame) -> list[str]:
    model = lp.assign(old, 4, columns=list(old.columns), standardize=False, na_values=[]).model
    return messages(partial(lp.assign, new, centres=model))


def far_rows(rng: np.random.Generator, n: int) -> Array:
    return np.where(np.arange(n) < max(1, n // 2000), 1000, rng.standard_normal(n))


FAULTS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "Id or code": lambda rng, n: 1000 + rng.permutation(n),
    "Code for a gap": lambda rng, n: np.where(np.arange(n) % 20 == 7, -9999, rng.standard_normal(n)),
    "Flag": lambda rng, n: rng.integers(2, size=n),
    "Extreme rows": far_rows,
}


def with_faults(table: pd.DataFrame, is_old: Array, rng: np.random.Generator) -> dict[str, list[str]]:
    """Return what is said of the table with each kind of fault."""
    said = {
        kind: of_sweep(table.assign(**{PLANTED: fault(rng, len(table))}), standardize=True)
        for kind, fault in FAULTS.items()
    }
    noise = 30 * table.std().max() * rng.standard_normal(len(table))
    said["Units"] = of_sweep(table.assign(**{PLANTED: noise}), standardize=None)
    named = table.rename(columns={table.std().idxmax(): PLANTED})
    said["Drift"] = of_new_data(named[is_old], named[~is_old].assign(**{PLANTED: 100 * named[PLANTED]}))
    return said


def of_kind(kind: str, said: list[str]) -> list[str]:
    return [line for line in said if any(sign in line for sign in SIGNS[kind])]


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--seed", default=0, show_default=True, help="For the planted faults and the halves.")
def main(folder: Path, seed: int) -> None:
    logging.getLogger("lpclust_dask").setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    counts: dict[str, Counter[str]] = {name: Counter() for name in ("As they are", "Standardized", "Planted")}
    sets = 0
    for name, table in tables(folder):
        sets += 1
        is_old = rng.random(len(table)) < 0.5
        sound = {
            "As they are": of_sweep(table, standardize=None) + of_new_data(table[is_old], table[~is_old]),
            "Standardized": of_sweep(table, standardize=True),
        }
        for (setting, said), kind in product(sound.items(), SIGNS):
            if found := of_kind(kind, said):
                counts[setting][kind] += 1
                click.echo(f"{name}, {setting.lower()}: {found[0]}", err=True)
        for kind, said in with_faults(table, is_old, rng).items():
            if any(PLANTED in line for line in of_kind(kind, said)):
                counts["Planted"][kind] += 1
            else:
                click.echo(f"{name}: missed the planted fault ({kind})", err=True)
    print(f"| Of {sets} sets | {' | '.join(SIGNS)} |\n" + "|---" * (len(SIGNS) + 1) + "|")
    for setting, found_in in counts.items():
        print("|", " | ".join([setting, *(str(found_in[kind]) for kind in SIGNS)]), "|")


if __name__ == "__main__":
    main()
