"""The profile of the flights against exact answers: the worst error over all columns and seeds.

python -m benchmarks.toolbox_profile [--seeds 10]

The last line adds two columns with far more values than any of the table's own.
"""

import argparse
import functools
from collections import Counter

import pyarrow.compute as pc

from beam_sketch import TableProfile
from benchmarks._flights import flights
from tests.reference.toolbox import entropy, moment

NUMBERS = "year month day dep_time sched_dep_time dep_delay arr_time sched_arr_time arr_delay"
NUMBERS = [*NUMBERS.split(), "flight", "air_time", "distance", "hour", "minute"]
COLUMNS = [*NUMBERS, "carrier", "tailnum", "origin", "dest", "time_hour"]


def exact_measures(field, values):
    counts = Counter(values)
    if field in NUMBERS:
        del counts["NA"]
    return {"distinct": len(counts), "f2": moment(counts, 2), "entropy": entropy(counts)}


def errors_of(rows, columns, exact=exact_measures):
    """For each field and measure, the error as a share of the exact value."""
    return {
        row["field"]: {
            name: abs(row[name] - truth) / (truth or 1)
            for name, truth in exact(row["field"], columns[row["field"]]).items()
        }
        for row in rows
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    table = flights(COLUMNS)
    for first, second in ("tailnum", "dest"), ("tailnum", "time_hour"):
        joined = pc.binary_join_element_wise(table[first], table[second], " ")
        table = table.append_column(f"{first} and {second}", joined)
    truths = {name: exact_measures(name, table[name].to_pylist()) for name in table.column_names}
    worst = {"the 19 columns": Counter(), "the 2 joined columns": Counter()}
    for seed in seeds:
        parts = (TableProfile(seed=seed).update(batch) for batch in table.to_batches(60_000))
        rows = functools.reduce(TableProfile.merge, parts).table().to_pylist()
        for field, errors in errors_of(rows, truths, lambda _, truth: truth).items():
            worst["the 19 columns" if field in COLUMNS else "the 2 joined columns"] |= Counter(
                errors
            )
    print("| Worst of | distinct | f2 | entropy |\n|---|---|---|---|")
    for title, errors in worst.items():
        cells = (f"{errors[name]:.2%}" for name in ("distinct", "f2", "entropy"))
        print(f"| {title} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
