# Five questions about a web server's access log, in one reading of it.
#
#   beam-sketch run configs/network.yaml --set input=access.log [--set output=FOLDER]
#
# The tables are printed, and written to the output folder for `beam-sketch report`.
{% set output = output | default("build/network") %}
pipeline:
  transforms:
    - type: ReadBatches
      name: Requests
      config:
        path: {{ input | tojson }}
        input_format: access-log
        columns: [client, time, bytes]

    # `beam-sketch query bytes.sketch --item CLIENT` then answers for any client.
    - type: Summarize
      name: Bytes
      input: Requests
      config:
        sketch: CountMin
        parameters: {epsilon: 0.0001}
        field: client
        weight: bytes
        save: {{ (output ~ "/bytes.sketch") | tojson }}

    - type: Summarize
      name: Active
      input: Requests
      config:
        sketch: HyperLogLog
        field: client
        time: time
        window: 1d

    - type: HeavyHitters
      name: Top
      input: Requests
      config:
        field: client
        weight: bytes
        k: 10

    - type: Summarize
      name: Sizes
      input: Requests
      config:
        sketch: Quantiles
        field: bytes
        query: {ranks: [0.5, 0.9, 0.99]}

    - type: Spikes
      name: Spikes
      input: Requests
      config:
        field: client
        direction: up
        k: 3
        time: time
        window: 1d

{% for name, title in [
  ("Bytes", "Bytes sent to all clients"),
  ("Active", "Active clients, day by day"),
  ("Top", "The clients that were sent the most bytes"),
  ("Sizes", "The size of a response, from the median up"),
  ("Spikes", "The clients whose requests rose most since the day before"),
] %}
    - type: WriteResults
      name: Print{{ name }}
      input: {{ name }}
      config:
        title: {{ title }}

    - type: WriteResults
      name: Write{{ name }}
      input: {{ name }}
      config:
        path: {{ (output ~ "/" ~ name | lower ~ ".jsonl") | tojson }}
{% endfor %}

# `beam-sketch run` knows these already. They let `python -m apache_beam.yaml.main` run the file.
providers:
  - type: python
    config: {}
    transforms:
      ReadBatches: beam_sketch.io.ReadBatches
      WriteResults: beam_sketch.io.WriteResults
      HeavyHitters: beam_sketch.transforms.HeavyHitters
      Spikes: beam_sketch.transforms.Spikes
      Summarize: beam_sketch.transforms.Summarize
