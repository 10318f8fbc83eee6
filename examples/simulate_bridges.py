"""Write bridges-simulated.csv: ratings of 150 bridge decks, some repaired without a record."""

from pathlib import Path

import numpy as np

LEVELS = ["Very good", "Good", "Fair", "Poor", "Critical"]
YEARLY = [
    [0.80, 0.18, 0.02, 0.00, 0.00],
    [0.00, 0.88, 0.11, 0.01, 0.00],
    [0.00, 0.00, 0.90, 0.09, 0.01],
    [0.00, 0.00, 0.00, 0.85, 0.15],
    [0.00, 0.00, 0.00, 0.00, 1.00],
]
REPAIRED = [0, 0, 0, 0.2, 0.6]  # the probability of a renewal just after an inspection

rng = np.random.default_rng(0)
lines = ["Simulated ratings (Markov chain; no real bridges)", "bridge,year,condition"]
for bridge in range(1, 151):
    level, year = rng.choice(2), rng.integers(1990, 2000)
    while year < 2025:
        lines.append(f"B{bridge},{year},{LEVELS[level]}")
        level = 0 if rng.random() < REPAIRED[level] else level
        for _ in range(rng.integers(1, 5)):
            level, year = rng.choice(5, p=YEARLY[level]), year + 1
Path(__file__).with_name("bridges-simulated.csv").write_text("\n".join(lines) + "\n")
