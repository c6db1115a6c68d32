"""How far pairs of columns are from independent."""
