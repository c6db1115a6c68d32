"""Shaping rows as they are read: `unnest` opens lists, `derive` adds columns, `where` drops rows.

`_shaping` checks those arguments, and `_inputs` plans them for one input and applies them to its
batches. DuckDB evaluates the expressions. A CSV file holds its numbers and times as text, so
`_meanings` first finds what each column stands for, and `_compiling` rewrites the expression to
read the columns so.
"""
