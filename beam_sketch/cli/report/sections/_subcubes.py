"""Subcubes as tables, with the check of the model."""

from collections.abc import Sequence

from beam_sketch.cli.report._parts import Part, Section, labels_before, section
from beam_sketch.io._results import Record

COLUMNS = ("subcube", "values", "frequency", "exact", "model_fits")
RANK = 30


def build(rows: Sequence[Record]) -> Section:
    if "lift" in rows[0]:
        lead = (
            "The heavy joint values of all small sets of columns. Lift is the frequency over what "
            "independent columns would give. Where the model does not fit, a sample answers."
        )
        labels = labels_before(rows, "subcube")
        return section("Which combinations stand out", lead, rows, labels, lambda r: Part(rows=r))
    labels = [*labels_before(rows, "subcube"), "subcube"]
    lead = "Joint values of several columns, with their share of all rows."
    return section("Which combinations are heavy", lead, rows, labels, _draw)


def _draw(rows: list[Record]) -> Part:
    exact, fits = rows[0]["exact"], rows[0]["model_fits"]
    table = [{"values": row["values"], "frequency": row["frequency"]} for row in rows]
    source = "These frequencies are exact." if exact else "These frequencies are estimates."
    if fits:
        return Part(
            note=f"{source} The model, if the method has one, fits these columns.", rows=table
        )
    risk = "Its own answer would be wrong." if exact else "Its answer may miss or invent values."
    return Part(note=source, warning=f"The model does not fit these columns. {risk}", rows=table)
