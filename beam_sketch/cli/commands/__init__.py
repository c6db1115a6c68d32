"""One module a command, found by its `command`. At the top they import little besides click."""
