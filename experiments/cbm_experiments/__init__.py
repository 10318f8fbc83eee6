"""The `cbm` command: solving, benchmarks, studies and reports. Its modules are not public."""
