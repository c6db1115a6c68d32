# Each minute, the heavy hitters of the last five, from JSON messages in Pub/Sub.
# This has not been run on Dataflow; see docs/runners.md.
#
#   beam-sketch run configs/dataflow-pubsub.yaml --set project=PROJECT --set bucket=gs://BUCKET \
#     --set subscription=events --set topic=top --set field=url [--set time_attribute=at]
#
# Windows follow the time of publishing, or the message attribute that time_attribute names.
options:
  runner: DataflowRunner
  streaming: true
  project: {{ project | tojson }}
  region: {{ region | default("us-central1") }}
  temp_location: {{ (bucket ~ "/temp") | tojson }}

pipeline:
  type: chain
  transforms:
    - type: ReadFromPubSub
      config:
        subscription: projects/{{ project }}/subscriptions/{{ subscription }}
        timestamp_attribute: {{ time_attribute | default(none) | tojson }}
        format: JSON
        schema:
          type: object
          properties:
            {{ field | tojson }}: {type: string}
    - type: HeavyHitters
      config:
        field: {{ field | tojson }}
        window: {{ window | default("5m") }}
        every: {{ every | default("1m") }}
    - type: WriteToPubSub
      config:
        topic: projects/{{ project }}/topics/{{ topic }}
        format: JSON
