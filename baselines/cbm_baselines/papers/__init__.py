"""Each source's own method. `cbm_baselines.heuristics` returns them as policies."""
