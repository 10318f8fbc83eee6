"""One file per system. A class's docstring is the core of its manual page."""
