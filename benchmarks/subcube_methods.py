"""True against false positives of the four subcube methods, at 2% of the data's size."""

import argparse
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.figure import Figure

from beam_sketch import SubcubeSketch
from beam_sketch.core._keys import Keys
from beam_sketch.sketches.subcubes._subcube_survey import SubcubeSurvey
from benchmarks._flights import flights

GAMMA, MEMORY, ROWS = 0.002, 0.02, 168_000
CARDINALITIES = {"city": 10_500, "page": 8_500, "start": 6_400, "campaign": 3_500, "browser": 300}
# The paper's largest class has 135,000 of the rows.
CLASSES = np.array([135, 12, 8, 5, 4, 2.5, 1.5]) / 168
# Chosen so that a subcube has about as many heavy values as the paper's 28.7.
SKEW = 1.42
METHODS = ("naive-bayes", "near-independence", "count-min", "sampling")
FALSE_POSITIVES = np.arange(101)
REPORTED = [0, 10, 50]
CENSUS = {1: "workclass", 3: "education", 5: "marital", 6: "occupation", 7: "relationship"}


def naive_bayes(seed):
    """Zipf columns, independent within a class. Each class reorders the 20 commonest values."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(len(CLASSES), ROWS, p=CLASSES)
    columns = {}
    for name, size in CARDINALITIES.items():
        weights = np.arange(1, size + 1) ** -SKEW
        values = np.array([[*rng.permutation(20), *range(20, size)] for _ in CLASSES])
        columns[name] = values[labels, rng.choice(size, ROWS, p=weights / weights.sum())]
    return pa.table(columns | {"country": labels})


def census(path):
    frame = pd.read_csv(path, header=None, skipinitialspace=True, dtype=str)
    return pa.table({name: frame[at] for at, name in (CENSUS | {14: "income"}).items()})


def fitted(method, table, seed):
    """The last column is the class. As in the paper, a cell of the data is one word of memory."""
    *fields, label = table.column_names
    memory = int(MEMORY * 8 * len(table) * table.num_columns)
    if method == "sampling":  # Charged a word a cell, and nothing for the values that it keeps.
        sketch = SubcubeSketch(fields, GAMMA, sample_size=memory // (8 * len(fields)), seed=seed)
    elif method == "count-min":
        sketch = SubcubeSketch(fields, GAMMA, method=method, memory=memory, seed=seed)
    else:
        classes = len(table[label].unique())
        by = label if method == "naive-bayes" else None
        survey = SubcubeSurvey(fields, by, GAMMA, max_classes=classes, memory=memory, seed=seed)
        assert survey.max_bytes <= memory
        survey.update(table.select(survey.columns))
        columns = {name: Keys.from_column(table[name]) for name in survey.columns}
        return survey.build_model(survey.recount(survey.get_candidates(), columns))
    return sketch.update(table.select(fields))


def heavy_values(table):
    truth = {}
    for start in range(3):
        subcube = tuple(table.column_names[start : start + 3])
        counts = Counter(zip(*(table[name].to_pylist() for name in subcube), strict=True))
        truth[subcube] = {key for key, count in counts.items() if count >= GAMMA * len(table)}
    return truth


def curve(sketch, truth):
    """The most true positives that some threshold gives, for each allowance of false ones."""
    # The paper's methods on their own: no sample corrects a model.
    source = "sample" if sketch.parameters.get("method") == "sampling" else "model"
    listed = [
        (-row["frequency"], tuple(row["values"]) in heavy)
        for subcube, heavy in truth.items()
        for row in sketch.all_query(subcube, source=source, threshold=GAMMA / 20).to_pylist()
    ]
    frequencies, hits = np.array(sorted(listed)).reshape(-1, 2).T
    # A threshold takes all of a tie or none of it.
    ends = np.flatnonzero(np.diff(frequencies, append=1))
    true, false = (np.append(0, np.cumsum(found)[ends]) for found in (hits, 1 - hits))
    return true[np.searchsorted(false, FALSE_POSITIVES, "right") - 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--census", type=Path, help="The file adult.data.")
    parser.add_argument("--plot", type=Path, default="subcubes.png")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    tables = {
        "naive Bayes": naive_bayes(0),
        "flights": flights(["dest", "hour", "carrier", "minute", "month", "origin"]),
    }
    if arguments.census:
        tables["census"] = census(arguments.census)
    figure = Figure((3.8 * len(tables), 3.4), layout="constrained")
    print(f"data | heavy values | method | true positives at {REPORTED} false ones")
    panels = figure.subplots(1, len(tables))
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        truth = heavy_values(table)
        heavy = sum(map(len, truth.values()))
        for method, style in zip(METHODS, ("-", "--", ":", "-."), strict=True):
            seeds = range(arguments.seeds)
            found = np.mean([curve(fitted(method, table, seed), truth) for seed in seeds], axis=0)
            axes.plot(FALSE_POSITIVES, found, style, label=method)
            print(f"{name} | {heavy} | {method} | {found[REPORTED].round(1).tolist()}", flush=True)
        axes.axhline(heavy, color="grey", linewidth=0.6)
        axes.set(title=f"{name}: {heavy} heavy values", xlabel="false positives")
        axes.set_ylim(0, 1.05 * heavy)
    panels[0].set_ylabel("true positives")
    panels[0].legend(loc="lower right")
    figure.savefig(arguments.plot, dpi=90)


if __name__ == "__main__":
    main()
