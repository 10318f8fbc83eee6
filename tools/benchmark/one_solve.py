"""A script that times one solve in whichever release is on the path. It uses only public names.

Its argument is JSON: the id and its parameters, then those of a smaller system that loads the same
compiled code.
"""

import json
import resource
import sys
import time

import gymnasium as gym
import psutil

from cbm_baselines import solve

if __name__ == "__main__":
    (env_id, parameters), (small_id, small_parameters) = json.loads(sys.argv[1])
    solve(gym.make(small_id, **small_parameters), cache=False, progress=False)
    before, times = psutil.Process().memory_info().rss, list[float]()
    while sum(times) < 3:
        best, began = None, time.perf_counter()
        best = solve(gym.make(env_id, **parameters), cache=False, progress=False)
        times.append(time.perf_counter() - began)
        if len(times) == 1:
            peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    assert best is not None
    found = {"n_states": best.n_states, "lower": best.lower, "upper": best.upper}
    print(json.dumps(found | {"seconds": min(times), "added_bytes": peak - before}))
