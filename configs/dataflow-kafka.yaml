# Each minute's heavy hitters, from JSON records in Kafka. Beam's Kafka connector needs Java.
# This has not been run on Dataflow or against Kafka; see docs/runners.md.
#
#   beam-sketch run configs/dataflow-kafka.yaml --set project=PROJECT --set bucket=gs://BUCKET \
#     --set servers=HOST:9092 --set source=events --set topic=top --set field=url
#
# Windows follow the timestamps that the connector gives, which are the times of reading.
options:
  runner: DataflowRunner
  streaming: true
  project: {{ project | tojson }}
  region: {{ region | default("us-central1") }}
  temp_location: {{ (bucket ~ "/temp") | tojson }}

pipeline:
  type: chain
  transforms:
    - type: ReadFromKafka
      config:
        bootstrap_servers: {{ servers | tojson }}
        topic: {{ source | tojson }}
        format: JSON
        schema: {{ {"type": "object", "properties": {field: {"type": "string"} } } | tojson | tojson }}
    - type: HeavyHitters
      config:
        field: {{ field | tojson }}
        window: {{ window | default("1m") }}
    - type: WriteToKafka
      config:
        bootstrap_servers: {{ servers | tojson }}
        topic: {{ topic | tojson }}
        format: JSON
