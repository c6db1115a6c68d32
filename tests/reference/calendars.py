"""Calendar windows by Python's own dates and zones."""

import datetime as dt
import itertools
from collections import Counter
from zoneinfo import ZoneInfo


def _first_day(day, unit):
    if unit in ("day", "week"):
        return day - dt.timedelta(days=day.weekday() if unit == "week" else 0)
    months = {"month": 1, "quarter": 3, "year": 12}[unit]
    return dt.date(day.year, (day.month - 1) // months * months + 1, 1)


def _midnight(day, zone):
    instant = dt.datetime.combine(day, dt.time(), ZoneInfo(zone)).astimezone(dt.UTC)
    return instant.strftime("%Y-%m-%dT%H:%M:%SZ")


def window_of(seconds, unit, zone):
    """The labels of the window that holds an instant."""
    first = last = _first_day(dt.datetime.fromtimestamp(seconds, ZoneInfo(zone)).date(), unit)
    while _first_day(last, unit) == first:
        last += dt.timedelta(days=1)
    return _midnight(first, zone), _midnight(last, zone)


def counts(rows, unit, zone):
    """By start, end and key."""
    return Counter((*window_of(row["time"], unit, zone), row["key"]) for row in rows)


def changes(rows, unit, zone):
    """Each count less that of the window before, where it differs."""
    after, change = counts(rows, unit, zone), Counter()
    for (start, end, key), count in after.items():
        following = window_of(dt.datetime.fromisoformat(end).timestamp(), unit, zone)
        change[start, end, key] += count
        change[*following, key] -= count
    first, last = min(after)[0], max(after)[0]
    times = {}
    for row in rows:
        times.setdefault(window_of(row["time"], unit, zone), []).append(row["time"])

    def distances(window, side):
        edge = dt.datetime.fromisoformat(window[side]).timestamp()
        return sorted(abs(time - edge) for time in times[window])

    def is_cut(edge, other, side):
        """At the start of the first window for side 0, or at the end of the last for side 1."""
        if other[side] != edge[1 - side]:
            return False
        start, end = (dt.datetime.fromisoformat(time).timestamp() for time in edge)
        return _lacks_rows(distances(edge, side), distances(other, side), end - start)

    windows, partial = sorted(times), set()
    if len(windows) > 1 and is_cut(windows[0], windows[1], 0):
        partial.add(windows[1][0])
    if len(windows) > 1 and is_cut(windows[-1], windows[-2], 1):
        partial.add(windows[-1][0])
    return {k: n for k, n in change.items() if n and first < k[0] <= last and k[0] not in partial}


def _lacks_rows(edge, other, length):
    """The manual's rule for rows at uneven times, given their distances from the outer end."""
    if len(set(other)) < 3:
        return False
    silence = edge[0] - other[0]
    pauses = sorted(b - a for side in (edge, other) for a, b in itertools.pairwise(side))
    missed = sum(time < edge[0] for time in other), len(edge) * silence / max(length - edge[0], 1)
    return silence >= min(0.9 * pauses[-1], 3 * pauses[-2]) and min(missed) >= 5


def found(results, column="estimate"):
    listed = {(r["window_start"], r["window_end"], r["item"]): r[column] for r in results}
    assert len(listed) == len(results)
    return {place: count for place, count in listed.items() if count}


def rows_around(rng, day, days, count):
    """Rows in order, on the hour or half hour or a second before, within so many days of one."""
    middle = int(dt.datetime.fromisoformat(f"{day}T00:00Z").timestamp())
    times = middle + 1800 * rng.integers(-48 * days, 48 * days, count) - rng.integers(0, 2, count)
    return [{"key": str(rng.choice(["a", "b", "c"])), "time": int(time)} for time in sorted(times)]
