# Four questions about the 336,776 flights that left New York in 2013.
#
#   beam-sketch run configs/flights.yaml [--set output=FOLDER] [--set input=FILE]
#
# The tables are printed, and written to the output folder for `beam-sketch report`.
{% set output = output | default("build/demo") %}
pipeline:
  transforms:
    - type: ReadBatches
      name: Flights
      config:
        path: {{ input | default("package://nycflights13/data/flights.csv.zip") | tojson }}
        columns: [time_hour, minute, month, hour, carrier, origin, dest, tailnum]
        missing: [NA]

    - type: HeavyHitters
      name: Destinations
      input: Flights
      config:
        field: dest
        k: 3
        time: time_hour
        window: 8w

    - type: OrderedMoments
      name: Sequences
      input: Flights
      config:
        field: origin
        within: tailnum
        time: time_hour
        sequence: minute
        k: 9

    - type: SubcubeHeavyHitters
      name: Combinations
      input: Flights
      config:
        fields: [carrier, dest, hour, month]
        class_field: origin
        gamma: 0.002
        subcube: [[carrier, dest, hour]]
        save: {{ (output ~ "/subcubes.sketch") | tojson }}

    - type: Independence
      name: Dependence
      input: Flights
      config:
        fields: [carrier, dest, origin, month]

{% for name, title in [
  ("Destinations", "The busiest destinations, eight weeks at a time"),
  ("Sequences", "How often a plane leaves one airport and, later, another"),
  ("Combinations", "Carrier, destination and hour with 0.2% of all flights or more"),
  ("Dependence", "Which columns depend on each other"),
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
      OrderedMoments: beam_sketch.transforms.OrderedMoments
      SubcubeHeavyHitters: beam_sketch.transforms.SubcubeHeavyHitters
      Independence: beam_sketch.transforms.Independence
