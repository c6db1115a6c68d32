# Daily heavy hitters on a Flink cluster. This has not been run on Flink; see docs/runners.md.
#
#   beam-sketch run configs/flink.yaml --set master=localhost:8081 \
#     --set input='/data/events/*.parquet' --set field=url --set time=at --set output=/data/top.jsonl
#
# The workers must see the same paths.
options:
  runner: FlinkRunner
  flink_master: {{ master | tojson }}
  parallelism: {{ parallelism | default(4) }}
  environment_type: {{ environment | default("DOCKER") }}

pipeline:
  type: chain
  transforms:
    - type: ReadBatches
      config:
        path: {{ input | tojson }}
        columns: {{ [field, time] | tojson }}
    - type: HeavyHitters
      config:
        field: {{ field | tojson }}
        time: {{ time | tojson }}
        window: {{ window | default("1d") }}
    - type: WriteResults
      config:
        path: {{ output | tojson }}
