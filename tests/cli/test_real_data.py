"""One command on each real file, against a count made with the standard library."""

import csv
import re

import pytest

from tests.reference.counting import count


def lines(path):
    return path.read_text("utf-8-sig").splitlines()


def counts(cli, *arguments):
    rows = cli.rows("top", *arguments, "-k", 50_000)
    assert all(row["lower"] == row["upper"] for row in rows)
    return {row["item"]: row["estimate"] for row in rows}


def test_sepsis(cli, real_data):
    path = real_data / "sepsis/sepsis.csv"
    found = counts(cli, path, "--field", "Case ID")
    assert found == count(row["Case ID"] for row in csv.DictReader(lines(path), delimiter=";"))
    assert len(found) == 1050


def test_texts(cli, real_data):
    path = real_data / "sms/SMSSpamCollection"
    found = counts(cli, path, "--field", "column1")
    assert found == count(line.split("\t")[0] for line in lines(path)) == {"ham": 4827, "spam": 747}


def test_requests(cli, real_data):
    path = real_data / "weblog/access.log"
    found = counts(cli, path, "--field", "client")
    assert found == count(line.split()[0] for line in lines(path))
    assert sum(found.values()) == 10_000


def test_census(cli, real_data):
    path = real_data / "adult/adult.data"
    found = counts(cli, path, "--field", "column2")
    assert found == count(line.split(", ")[1] for line in lines(path) if line)


@pytest.mark.parametrize("name", ["hdfs_train", "hdfs_test_abnormal"])
def test_block_histories(cli, real_data, name):
    path = real_data / "hdfs" / name
    found = counts(cli, path, "--input-format", "sequences", "--field", "item")
    assert found == count(path.read_text().split())


def test_novel(cli, real_data):
    path = real_data / "novel/2600-0.txt"
    found = counts(cli, path, "--input-format", "words", "--field", "word")
    assert found == count(re.findall(r"\S+", path.read_text("utf-8-sig")))
