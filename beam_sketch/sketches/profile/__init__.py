"""A profile of all the columns of a table."""
