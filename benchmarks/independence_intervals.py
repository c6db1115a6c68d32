"""How often the two-pass intervals hold the truth, on flights columns too large to count whole."""

import argparse
from collections import defaultdict
from itertools import combinations

import numpy as np

from beam_sketch.core._keys import Keys
from beam_sketch.sketches.independence._independence_survey import IndependenceSurvey
from benchmarks._flights import flights
from tests.reference.dependence import distances, joint_distance, normalised_information

RUNS = {
    ("dest", "tailnum", "flight"): ("l1", "l2", "mi", "nmi"),
    ("carrier", "dest", "hour", "month"): ("joint-l2",),
}


def exact(table, measures):
    columns = {name: table[name].to_numpy() for name in table.column_names}
    if measures == ("joint-l2",):
        return {(",".join(columns), "", "joint-l2"): joint_distance(*columns.values())}
    truth = {}
    for x, y in combinations(columns, 2):
        pair = columns[x], columns[y]
        scores = distances(*pair) | {"nmi": normalised_information(*pair)}
        truth |= {(x, y, measure): value for measure, value in scores.items()}
    return truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--confidence", type=float, default=0.95)
    arguments = parser.parse_args()
    print("columns | measure | truth | covered | median error | median width")
    for fields, measures in RUNS.items():
        table = flights(fields)
        truth, found = exact(table, measures), defaultdict(list)
        hashes = [Keys.from_column(table[name]).hashes for name in fields]
        for seed in range(arguments.seeds):
            survey = IndependenceSurvey(fields, measures, seed=seed)
            tally = survey.add(hashes, np.arange(len(table))).recount(
                survey.find_candidates(), hashes
            )
            for row in survey.build_result(tally, 1 - arguments.confidence)._rows:
                found[row[:3]].append(row[3:6])
        for (x, y, measure), rows in found.items():
            estimate, lower, upper = np.array(rows).T
            value = truth[x, y, measure]
            print(
                f"{x} {y} | {measure} | {value:.4g} | "
                f"{np.count_nonzero((lower <= value) & (value <= upper))}/{len(rows)} | "
                f"{np.median(abs(estimate / value - 1)):.2%} | {np.median(upper - lower):.2g}",
                flush=True,
            )


if __name__ == "__main__":
    main()
