"""Exact counts, by the definition."""

from collections import Counter


def count(items, weights=None):
    totals = Counter()
    for index, item in enumerate(items):
        weight = 1 if weights is None else weights[index]
        totals[item] += weight.item() if hasattr(weight, "item") else weight
    return totals


def assert_bounded(rows, truth, max_error):
    """Every listed count is within its bounds, and nothing above `max_error` is absent."""
    listed = {tuple(r["item"]) if isinstance(r["item"], list) else r["item"]: r for r in rows}
    assert len(listed) == len(rows)
    for item, row in listed.items():
        assert row["lower"] <= truth[item] <= row["upper"] <= row["lower"] + max_error, row
        assert row["lower"] <= row["estimate"] <= row["upper"]
    assert {item for item, total in truth.items() if total > max_error} <= listed.keys()
