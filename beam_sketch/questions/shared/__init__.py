"""The passes, layouts and answers that several questions use."""
