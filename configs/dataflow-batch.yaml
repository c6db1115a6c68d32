# Daily heavy hitters from object storage. This has not been run on Dataflow; see docs/runners.md.
#
#   beam-sketch run configs/dataflow-batch.yaml --set project=PROJECT --set bucket=gs://BUCKET \
#     --set input='gs://BUCKET/events/*.parquet' --set field=url --set time=at
options:
  runner: DataflowRunner
  project: {{ project | tojson }}
  region: {{ region | default("us-central1") }}
  temp_location: {{ (bucket ~ "/temp") | tojson }}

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
        save: {{ (bucket ~ "/top.sketch") | tojson }}
    - type: WriteResults
      config:
        path: {{ (bucket ~ "/top.jsonl") | tojson }}
