"""The byte formats of Apache DataSketches, to and from arrays. It knows none of our sketches.

A reader checks all that it is given, and no native reader ever sees the bytes. A writer takes many
sketches at once, in runs, and returns an Arrow column with the bytes of each.

Every format is little-endian. Its header begins with three bytes: the header's own length in words,
the serial version, and a number for the *family* of sketch.
"""
