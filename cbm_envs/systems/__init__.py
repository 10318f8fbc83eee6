"""One file per system: its parameters, its laws, and in `CASES` its ids and ladders."""
