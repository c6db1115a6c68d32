"""Jobs one option away from the usual ones, each in turn with the job that it should resemble."""

import statistics
import tempfile

import duckdb

from benchmarks.speed import data
from benchmarks.speed.jobs import HOURLY, ours, timed

TOP, QUANTILES = "top --field url", "summarize --sketch Quantiles --field bytes --by shop"
SHOPS, HOURS = f"{TOP} --by shop", f"--by country {HOURLY}"
EXACT = "DuckDB's exact quantiles"
PAIRS = [
    (QUANTILES, EXACT),
    ("sample --weight bytes --by shop", SHOPS),
    (f"summarize --sketch Statistics --field bytes {HOURS}", f"{TOP} {HOURS}"),
    (f"{SHOPS} --exact", SHOPS),
    (f"{SHOPS} --save FILE", SHOPS),
    ("query FILE", f"{SHOPS} --save FILE"),
    (f"{TOP} --time ts --window 12h --every 5m", f"{TOP} --time ts --window 5m"),
    (f"{QUANTILES} --engine beam", f"{SHOPS} --engine beam"),
]


def _check_quantiles(own, exact):
    (wrong,) = duckdb.sql(f"""
        select count(*) from '{own}' full join (
            select shop, unnest([0, .25, .5, .75, .9, .99, 1])::double as rank, unnest(q) as q
            from '{exact}'
        ) using (shop, rank) where (q between lower and upper) is not true""").fetchall()[0]
    # The bounds of the groups that outgrew their rows hold at 99%.
    assert wrong <= 20, wrong


def neighbours(path=None, rounds=5):
    path = path or data.shop_events(5)
    yield "| Job, 5 M events | Beside | Seconds | Its seconds | Ratio |"
    yield "|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as folder:
        saved, own, exact = (f"{folder}/{name}" for name in ("saved", "own.jsonl", "exact.jsonl"))

        def seconds(job):
            if job == EXACT:
                found = "quantile_disc(bytes, [0, .25, .5, .75, .9, .99, 1]) as q"
                query = f"copy (select shop, {found} from '{path}' group by 1) to '{exact}'"
                return timed(["-c", "import duckdb, sys; duckdb.sql(sys.argv[1])", query])[0]
            if job.startswith("query"):
                return ours("query", saved, own)[0]
            return ours(job.replace("FILE", saved), path, own)[0]

        for job, peer in PAIRS:
            theirs, mine = zip(*((seconds(peer), seconds(job)) for _ in range(rounds)), strict=True)
            if job.startswith(QUANTILES):
                _check_quantiles(own, exact)
            mine, theirs = statistics.median(mine), statistics.median(theirs)
            beside = peer if peer == EXACT else f"`{peer}`"
            yield f"| `{job}` | {beside} | {mine:.2f} | {theirs:.2f} | {mine / theirs:.2f} |"
