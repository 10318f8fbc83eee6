"""One file per system: its parameters, its model, and in `CASES` its ids and scaling series."""
