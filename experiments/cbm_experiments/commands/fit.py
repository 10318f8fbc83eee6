"""`cbm fit`: fit a degradation process, or the interacting tubes, to a file of readings."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from cbm_envs.runtime.extras import require_extra
from cbm_envs.runtime.files import require_writable
from cbm_envs.systems.tubes_file import write_model
from cbm_experiments.commands import Output
from cbm_experiments.fit import fit_wear
from cbm_experiments.fit.layout import Wanted
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.regression import fit
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    require_extra("fit", "matplotlib", *["sklearn"] * (not arguments.process))
    out = arguments.out or Path("wear-model.json" if arguments.process else "tubes-model.json")
    require_writable(out)
    plot = out.with_suffix(".png")
    if out == plot or arguments.readings.resolve() in (out.resolve(), plot.resolve()):
        raise ValueError(f"--out {out} would be overwritten by the plot, or overwrite the readings")
    require_writable(plot)
    columns = arguments.columns.split(",") if arguments.columns else None
    wanted = Wanted(arguments.unit, arguments.time, arguments.value, columns)
    spelling = {name: getattr(arguments, name) for name in ("encoding", "date_order", "decimal")}
    return (_wear if arguments.process else _tubes)(arguments, wanted, spelling, out, plot)


def _wear(
    arguments: Namespace, wanted: Wanted, spelling: dict[str, Any], out: Path, plot: Path
) -> Output:
    from cbm_experiments.reports.drawing import save

    found = fit_wear(
        arguments.readings,
        arguments.process,
        direction=arguments.direction,
        start=arguments.start,
        noise=arguments.noise,
        **wanted._asdict(),
        **spelling,
    )
    _tell(arguments.readings, found.notes)
    found.save(out)
    save(found.plot(), plot)
    advice = (
        f"Wrote {out} and {plot}. Use it as cbm/Series-v0 model_file={out} failure_threshold=...\n"
        "Readings say nothing of the reading at which a unit fails, or of costs: give yours."
    )
    return Output(f"{found}\n\n{advice}", {"model_file": str(out)} | found.to_dict())


def _tubes(
    arguments: Namespace, wanted: Wanted, spelling: dict[str, Any], out: Path, plot: Path
) -> Output:
    if {arguments.direction, arguments.start, arguments.noise} != {None}:
        raise ValueError("--direction, --start and --noise go with --process")
    hint = "\nThat was the fit of interacting tubes. For other wear, give --process auto"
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
