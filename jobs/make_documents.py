"""Write made-up documents with their embeddings, in a Hive folder for each day. A tenth are near-copies."""

import argparse

import fsspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

TOPICS = {  # with their shares
    "match goal league coach striker": 0.6,
    "loan rate bank market shares": 0.25,
    "violin sonata chord tempo cello": 0.1,
    "wheat barley harvest plough soil": 0.05,
}
FILLER = ["the", "of", "and", "to", "in", "is", "that", "for", "with", "on"]
SITES = "sport.example", "money.example", "arts.example", "farm.example"
COLUMNS = 64
DAYS = 4
ROWS_A_DAY = 4500
COPIES_A_DAY = 500


def documents_of(day: int) -> pa.Table:
    rng = np.random.default_rng(day)
    topics = rng.choice(len(TOPICS), ROWS_A_DAY, p=list(TOPICS.values()))
    vocabularies = [words.split() for words in TOPICS]
    texts = [
        " ".join(rng.permutation([*rng.choice(FILLER, 9), *rng.choice(vocabularies[t], 3)])) for t in topics
    ]
    sites = np.where(rng.random(ROWS_A_DAY) < 0.8, topics, rng.integers(len(SITES), size=ROWS_A_DAY))
    vectors = np.eye(COLUMNS)[topics] + rng.normal(scale=0.1, size=(ROWS_A_DAY, COLUMNS))
    rows = np.r_[:ROWS_A_DAY, :COPIES_A_DAY]
    vectors = rng.normal(vectors[rows], 0.005).astype(np.float32)
    columns = {
        "id": [f"{day}-{number}" for number in range(len(rows))],
        "text": np.take(texts, rows),
        "site": np.take(SITES, sites[rows]),
        "embedding": pa.FixedSizeListArray.from_arrays(vectors.ravel(), COLUMNS),
    }
    return pa.table(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="a path or a URL")
    folder = parser.parse_args().folder
    for day in range(1, DAYS + 1):
        with fsspec.open(f"{folder}/day={day}/part-0.parquet", "wb") as file:
            pq.write_table(documents_of(day), file)
    print(f"Wrote {DAYS * (ROWS_A_DAY + COPIES_A_DAY):,} documents to {folder}")


if __name__ == "__main__":
    main()
