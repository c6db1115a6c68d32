"""How the two-pass subcube sketch grows with columns, and how fast AllQuery answers."""

import time

import numpy as np
import pyarrow as pa

from beam_sketch import from_bytes
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey

ROWS, GAMMA, CLASSES = 50_000, 0.002, 7


def main():
    rng = np.random.default_rng(0)
    labels = rng.integers(0, CLASSES, ROWS)
    # Skewed enough that ten columns still share many heavy values.
    columns = {
        f"c{n}": (rng.zipf(3, ROWS) + labels * rng.integers(0, 3)).astype(np.int32)
        for n in range(1000)
    }
    print("columns | pass one, MB | saved, MB | a column, kB | AllQuery: median, worst ms | values")
    for count in (10, 100, 1000):
        fields = list(columns)[:count]
        table = pa.table({name: columns[name] for name in fields} | {"class": labels})
        survey = SubcubeSurvey(fields, "class", GAMMA, max_classes=CLASSES).update(table)
        keys = {name: Keys.from_column(table[name]) for name in survey.columns}
        stored = survey.build_model(survey.recount(survey.get_candidates(), keys)).to_bytes()
        model, times, found = from_bytes(stored), [], []
        for _ in range(21):
            subcube = rng.choice(fields, 10, replace=False).tolist()
            started = time.process_time()
            found.append(len(model.all_query(subcube)))
            times.append(1000 * (time.process_time() - started))
        print(
            f"{count} | {len(survey.to_bytes()) / 1e6:.2f} | {len(stored) / 1e6:.2f} | "
            f"{len(stored) / count / 1e3:.1f} | {np.median(times[1:]):.1f}, {max(times[1:]):.1f} | "
            f"{np.median(found):.0f}"
        )


if __name__ == "__main__":
    main()
