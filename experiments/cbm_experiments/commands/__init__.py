"""A module per subcommand, each with a `run(arguments)` that returns an `Output`."""

from typing import Any, NamedTuple


class Output(NamedTuple):
    """What a subcommand shows: `text`, or with `--json` its `data`."""

    text: str
    data: Any
    status: int = 0
