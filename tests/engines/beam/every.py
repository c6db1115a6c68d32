"""Every question at once, on one PCollection."""

from collections import Counter

import apache_beam as beam

from beam_sketch import transforms
from beam_sketch.questions.catalog._entries import list_questions
from tests.reference import every_question as truth

NAMES = {entry.function: entry.transform for entry in list_questions()}


def transform_of(name, **shared):
    case = truth.CASES[name]
    return getattr(transforms, NAMES[case.function])(**case.arguments | shared)


def _rows(element):
    return element.to_pylist() if hasattr(element, "to_pylist") else [element]


def ask_every(elements, scope="windowed", **more):
    shared = truth.shared_arguments(scope) | more
    found = {name: elements | name >> transform_of(name, **shared) for name in truth.CASES}
    found["spikes"] = elements | transforms.Spikes("key", **shared)
    flagged = elements | transforms.NearDuplicates("text", threshold=0.2)
    return found | {"near duplicates": flagged | "Flagged rows" >> beam.FlatMap(_rows)}


def assert_every(found, scope="windowed"):
    for name in truth.CASES:
        try:
            truth.assert_right(name, found[name], scope)
        except AssertionError as error:
            error.add_note(f"in the case {name!r}")
            raise
    spikes = [
        ((*truth.label(row), row["item"]), (row["change"], row["before"], row["after"]))
        for row in found["spikes"]
    ]
    assert Counter(spikes) == Counter(truth.spikes_of(scope).items())
    counts = Counter(row["text"] for row in truth.ROWS)
    heavy = [(row["id"], counts[row["text"]] >= 0.2 * len(truth.ROWS)) for row in truth.ROWS]
    assert sorted((row["id"], row["near_duplicate"]) for row in found["near duplicates"]) == heavy
