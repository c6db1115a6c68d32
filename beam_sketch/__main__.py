"""`python -m beam_sketch` is `beam-sketch`."""

from beam_sketch.cli import main

if __name__ == "__main__":
    main()
