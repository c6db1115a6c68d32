"""One module for each kind of result, found by its `COLUMNS`, `RANK` and `build`."""
