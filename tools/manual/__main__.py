"""Draw the figures of the docs, fill their generated sections, and ship the suite's results."""

from cbm_baselines import plot_policy, solve
from cbm_envs.registry import latest_id, make_system
from cbm_envs.runtime.files import write_text
from cbm_experiments.fit import fit_markov, fit_wear
from cbm_experiments.fit.figure import fit_figure
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.regression import fit
from cbm_experiments.reports.drawing import panels, save
from cbm_experiments.reports.scaling import load
from tools import ROOT, markdown_pages
from tools.manual import RESULTS, filled, read_measurements, sections
from tools.manual.generalisation import generalisation_figure
from tools.manual.k_out_of_n import policy_figure
from tools.manual.results import draw_results, ship
from tools.manual.solver import peers_figure

# Each system's picture, and the id that it shows.
PICTURES = {
    "load-sharing": "LoadSharing",
    "series": "Series",
    "geometric": "Geometric",
    "tubes": "Tubes",
    "bridge": "Bridge2",
}


def draw() -> None:
    folder = ROOT / "docs" / "figures"
    for name, case in PICTURES.items():
        system = make_system(latest_id(case))
        figure, (ax,) = panels(1, 1, height=3.4)
        plot_policy(system, solve(system).policy, ax).set_title(system.caveat, fontsize=9)
        save(figure, folder / f"{name}.png")
    draw_results(runs := load(RESULTS / "study"), folder)
    save(generalisation_figure(runs), folder / "generalisation.png")
    save(peers_figure(read_measurements()["rows"]), folder / "peers.png")
    save(policy_figure(), folder / "k-out-of-n.png")
    sample = read_readings(ROOT / "examples" / "tubes-simulated.csv")
    save(fit_figure(fit(sample)), folder / "fit.png")
    save(fit_wear(ROOT / "examples" / "linings-simulated.csv").plot(), folder / "fit-wear.png")
    save(fit_markov(ROOT / "examples" / "bridges-simulated.csv").plot(), folder / "fit-markov.png")


if __name__ == "__main__":
    ship(RESULTS / "study")
    draw()
    generated = sections()
    for page in markdown_pages():
        write_text(page, filled(page.read_text("utf-8"), generated))
