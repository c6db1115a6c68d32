"""`query --item` reads a pair of words as `pmi` read its texts."""

import beam_sketch as bs


def test_a_pair_is_found_in_any_case_and_must_be_two_words(cli, tmp_path):
    saved = tmp_path / "pairs.sketch"
    bs.pmi([{"text": "to New York"}] * 6, "text", save=str(saved))
    (row,) = cli.rows("query", saved, "--item", "New,York")
    assert (row["left"], row["right"], row["count"]) == ("new", "york", 6)
    assert "one word" in cli.error("query", saved, "--item", "to new,york")
