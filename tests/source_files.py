"""The modules of the wheel, for the tests that read the source."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = (
    "cbm_envs",
    "baselines/cbm_baselines",
    "agents/cbm_agents",
    "experiments/cbm_experiments",
)


def find_modules():
    for folder in (ROOT / package for package in PACKAGES):
        for path in sorted(folder.rglob("*.py")):
            name = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
            yield name.removesuffix(".__init__"), path


MODULES = dict(find_modules())
