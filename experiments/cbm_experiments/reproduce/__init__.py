"""Each source's printed figures beside ours. A module per source, with `SOURCE` and `findings`."""
