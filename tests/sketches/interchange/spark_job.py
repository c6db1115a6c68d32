"""Runs SQL in Spark, which has an environment of its own. Each result is a folder of Parquet.

The argument is a folder with `queries.json`, and a Parquet file for each table.
"""

import json
import sys
from pathlib import Path

if __name__ == "__main__":
    from pyspark.sql import SparkSession

    folder = Path(sys.argv[1])
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.codegen.wholeStage": "false",
    }
    spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
    for path in folder.glob("*.parquet"):
        spark.read.parquet(str(path)).createOrReplaceTempView(path.stem)
    for name, query in json.loads((folder / "queries.json").read_text()).items():
        spark.sql(query).write.parquet(str(folder / name))
        spark.read.parquet(str(folder / name)).createOrReplaceTempView(name)
    spark.stop()
