"""Write linings-simulated.csv: the thickness of twelve linings that wear by a gamma process."""

from pathlib import Path

import numpy as np

NEW, SHAPE, SCALE = 12.0, 0.008, 0.25  # mm, per hour, mm
NOISE = 0.05  # mm; the gauge's error

rng = np.random.default_rng(0)
lines = ["Simulated readings (gamma process; no real linings)", "unit,hours,thickness (mm)"]
for unit in range(1, 13):
    gaps = rng.choice([100, 150, 200, 300], 20)
    hours, wear = (np.append(0, x.cumsum()) for x in (gaps, rng.gamma(SHAPE * gaps, SCALE)))
    readings = NEW - wear + rng.normal(0, NOISE, len(wear))
    lines += [f"{unit},{t},{x:.2f}" for t, x in zip(hours, readings, strict=True)]
Path(__file__).with_name("linings-simulated.csv").write_text("\n".join(lines) + "\n")
