"""Documents on a few topics, with embeddings that tell the topics apart."""

import numpy as np
import pandas as pd

TOPICS = "steam engine boiler valve", "violin cello sonata chord", "wheat barley harvest plough"
FILLER = ["the", "of", "and", "to", "in", "a", "is", "that", "for", "with"]


def documents(rng, n=1500, topics=TOPICS, shares=(0.7, 0.2, 0.1)):
    """Return the table, and each row's topic."""
    topic = rng.choice(len(topics), n, p=shares)
    words = [[*rng.choice(FILLER, 8), *rng.choice(topics[one].split(), 2)] for one in topic]
    table = pd.DataFrame(
        {
            "id": [f"d{row}" for row in range(n)],
            "text": [" ".join(some).capitalize() + "." for some in words],
            "site": np.where(rng.random(n) < 0.8, np.char.add("Site ", topic.astype(str)), "other"),
            "price": (10.0 * topic + rng.normal(size=n)).round(2),
            "embedding": list((np.eye(8)[topic] + 0.05 * rng.normal(size=(n, 8))).astype("f4")),
        }
    )
    return table, topic


def by_day(table, folder, days=3, filesystem=None):
    """Write Hive folders, and return the table with their key."""
    day = np.arange(len(table)) * days // len(table)
    for number in range(days):
        path = f"{folder}/day={number}/part.parquet"
        if filesystem is None:
            (folder / f"day={number}").mkdir(parents=True)
        table[day == number].to_parquet(path, index=False, filesystem=filesystem)
    return table.assign(day=day)
