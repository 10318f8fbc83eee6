"""The `cbm` command: solving, benchmarks, studies and reports. Only `fit` has public names."""
