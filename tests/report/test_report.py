import base64
import json
import re

import pytest

HOSTILE = '<script>alert(1)</script>"$\\x$'


def write(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def test_users_text_stays_text_and_the_page_needs_nothing_else(cli, tmp_path):
    bounds = {"estimate": 5, "lower": 4, "upper": 9}
    days = [{"window_start": f"2024-01-0{day}T00:00:00Z", "window_end": "x"} for day in (1, 2)]
    write(tmp_path / "top.jsonl", [{HOSTILE: HOSTILE, "item": HOSTILE} | bounds])
    write(tmp_path / "days.jsonl", [day | {"item": [HOSTILE, 7]} | bounds for day in days])
    write(tmp_path / "words.jsonl", [{"word": [HOSTILE, "b"]} | bounds])
    write(
        tmp_path / "pairs.jsonl",
        [{"x": HOSTILE, "y": "b", "measure": "l1"} | bounds | {"baseline": 1}],
    )
    cube = {
        "subcube": [HOSTILE],
        "values": [HOSTILE],
        "frequency": 0.5,
        "exact": False,
        "model_fits": False,
    }
    write(tmp_path / "cubes.jsonl", [cube])
    write(tmp_path / "other.jsonl", [{HOSTILE: HOSTILE}])
    for _ in range(2):  # The second time, the folder holds the first report.
        assert cli("report", tmp_path, "--title", HOSTILE, "-o", tmp_path / "report.html") == 0, (
            cli.err
        )
    page = (tmp_path / "report.html").read_text()
    assert page.count("<section>") == 6
    assert "<script" not in page and "&lt;script&gt;" in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 4 and all(source.startswith("data:image/svg+xml") for source in sources)
    assert not any(b"<script" in base64.b64decode(source.partition(",")[2]) for source in sources)


def test_what_is_not_a_result_is_named(cli, tmp_path):
    (tmp_path / "a.csv").write_text("item,estimate\n")
    assert "a.csv, line 1" in cli.error("report", tmp_path / "a.csv", "-o", tmp_path / "a.html")
    write(tmp_path / "b.jsonl", [{"item": "a", "estimate": "x", "lower": 1, "upper": 1}])
    assert "b.jsonl does not hold" in cli.error(
        "report", tmp_path / "b.jsonl", "-o", tmp_path / "a.html"
    )
    assert not (tmp_path / "a.html").exists()


def test_sorted_keys_give_the_same_page_and_a_code_page_is_refused(cli, tmp_path):
    rows = [{"shop": shop, "item": "é", "estimate": 5, "lower": 4, "upper": 9} for shop in "ab"]
    path, pages = tmp_path / "top.jsonl", []
    for sort in (False, True):
        path.write_text("\n".join(json.dumps(row, sort_keys=sort) for row in rows))
        assert cli("report", path, "-o", tmp_path / "a.html") == 0
        pages.append((tmp_path / "a.html").read_text())
    assert pages[0] == pages[1] and "shop: b" in pages[0]
    path.write_text(json.dumps(rows[0], ensure_ascii=False), "cp1252")
    assert "not UTF-8" in cli.error("report", path, "-o", tmp_path / "a.html")


@pytest.mark.parametrize(
    ("row", "title"),
    [
        ({"feature": "a=1", "weight": 2.0}, "What marks the"),
        ({"left": "a", "right": "b", "pmi": 2.0}, "words go together"),
        (
            {
                "x": "a",
                "y": "b",
                "measure": "l1",
                "estimate": 1,
                "lower": 1,
                "upper": 1,
                "baseline": 0,
            },
            "depend on each other",
        ),
        (
            {"item": "a", "change": 1, "lower": 1, "upper": 1, "before": 1, "after": 2},
            "rose or fell",
        ),
    ],
)
def test_results_without_the_later_columns_are_still_drawn(cli, tmp_path, row, title):
    (tmp_path / "rows.jsonl").write_text(json.dumps(row))
    assert cli("report", tmp_path / "rows.jsonl", "-o", tmp_path / "page.html") == 0, cli.err
    page = (tmp_path / "page.html").read_text()
    assert title in page and "<img" in page


def test_a_group_named_like_a_result_does_not_change_the_question(cli, tmp_path):
    bounds = {"estimate": 5, "lower": 4, "upper": 9}
    write(tmp_path / "patterns.jsonl", [{"item": "tea", "word": ["a", "b"]} | bounds])
    assert cli("report", tmp_path / "patterns.jsonl", "-o", tmp_path / "report.html") == 0, cli.err
    page = (tmp_path / "report.html").read_text()
    assert "What happens before what" in page and "What is frequent" not in page
