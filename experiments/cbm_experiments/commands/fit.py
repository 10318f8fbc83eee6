"""`cbm fit`: fit a degradation process, a Markov chain or the tubes to a file of readings."""

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import require_writable
from cbm_envs.systems.tubes_file import write_model
from cbm_experiments.commands import Output
from cbm_experiments.fit import MarkovFit, WearFit, fit_markov, fit_wear
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.records import Spelling
from cbm_experiments.fit.regression import fit
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    require_extra("fit", "matplotlib", *["sklearn"] * (not arguments.process))
    kind = {None: "tubes", "markov": "markov"}.get(arguments.process, "wear")
    if kind != "wear" and {arguments.direction, arguments.start, arguments.noise} != {None}:
        raise ValueError(
            "--direction, --start and --noise go with --process gamma, inverse-gaussian or auto"
        )
    if kind != "markov" and arguments.levels is not None:
        raise ValueError("--levels goes with --process markov")
    out = arguments.out or Path(f"{kind}-model.json")
    require_writable(out)
    plot = out.with_suffix(".png")
    if out == plot or arguments.readings.resolve() in (out.resolve(), plot.resolve()):
        raise ValueError(f"--out {out} would be overwritten by the plot, or overwrite the readings")
    require_writable(plot)
    columns = arguments.columns.split(",") if arguments.columns else None
    wanted = Wanted(arguments.unit, arguments.time, arguments.value, columns)
    spelling = {field.name: getattr(arguments, field.name) for field in fields(Spelling)}
    fitter = {"wear": _wear, "markov": _markov, "tubes": _tubes}[kind]
    return fitter(arguments, wanted, spelling, out, plot)


def _wear(
    arguments: Namespace, wanted: Wanted, spelling: dict[str, Any], out: Path, plot: Path
) -> Output:
    found = fit_wear(
        arguments.readings,
        arguments.process,
        direction=arguments.direction,
        start=arguments.start,
        noise=arguments.noise,
        **wanted._asdict(),
        **spelling,
    )
    advice = (
        f"Use it as cbm/Series-v0 model_file={out} failure_threshold=...\n"
        "Readings say nothing of the reading at which a unit fails, or of costs: give yours."
    )
    return _written(found, arguments.readings, out, plot, advice)


def _markov(
    arguments: Namespace, wanted: Wanted, spelling: dict[str, Any], out: Path, plot: Path
) -> Output:
    levels = None if arguments.levels is None else arguments.levels.split(",")
    found = fit_markov(arguments.readings, levels=levels, **wanted._asdict(), **spelling)
    advice = f"A Component takes cbm_envs.MarkovChain.load({str(out)!r}).wear(interval=...)"
    return _written(found, arguments.readings, out, plot, advice)


def _written(
    found: WearFit | MarkovFit, source: Path, out: Path, plot: Path, advice: str
) -> Output:
    from cbm_experiments.reports.drawing import save

    _tell(source, found.notes)
    found.save(out)
    save(found.plot(), plot)
    text = f"{found}\n\nWrote {out} and {plot}. {advice}"
    return Output(text, {"model_file": str(out)} | found.to_dict())


def _tubes(
    arguments: Namespace, wanted: Wanted, spelling: dict[str, Any], out: Path, plot: Path
) -> Output:
    hint = "\nThat was the fit of interacting tubes. For other wear, give --process auto or markov"
    try:
        readings = read_readings(arguments.readings, wanted, **spelling)
    except ValueError as error:
        raise ValueError(f"{error}{hint}") from None
    _tell(arguments.readings, readings.notes)
    try:
        fits = fit(readings)
    except ValueError as error:
        raise ValueError(f"{arguments.readings}: {error}{hint}") from None
    records = [found.record for found in fits]
    write_model(out, records)

    from cbm_experiments.fit.figure import fit_figure
    from cbm_experiments.reports.drawing import save

    save(fit_figure(fits), plot)
    header = ["tube", "replacements", "Pa per day", "per day of age", "spread", "interaction"]
    advice = (
        f"Wrote {out} and {plot}. Use it as cbm/Tubes-v0 model_file={out}\n"
        "Readings say nothing of safety_limit, costs or loss: give yours as parameters."
    )
    text = f"{table(header, map(_row, records))}\n\n{advice}"
    return Output(text, {"model_file": str(out), "tubes": records, "notes": readings.notes})


def _row(tube: dict[str, Any]) -> list[Any]:
    pressures, extra = tube["interaction"]
    return [
        tube["name"],
        tube["replacements"],
        f"{tube['rate']:.4g} +- {tube['rate_error']:.2g}",
        f"{tube['age_slope']:.2g} +- {tube['age_slope_error']:.2g}",
        f"{tube['spread']:.3g}",
        f"{extra[-1]:.3g} at {pressures[-1]:.4g} Pa",
    ]


def _tell(source: Path, notes: list[str]) -> None:
    for note in notes:
        print(f"cbm: note: {source}: {note}")
