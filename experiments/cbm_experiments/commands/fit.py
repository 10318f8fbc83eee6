"""`cbm fit`."""

from argparse import Namespace

from cbm_envs.machine.extras import require_extra
from cbm_envs.systems.tubes_file import write_model
from cbm_experiments.commands import Output
from cbm_experiments.fit.readings import read_readings
from cbm_experiments.fit.regression import fit
from cbm_experiments.tables import table


def run(arguments: Namespace) -> Output:
    require_extra("fit", "sklearn", "matplotlib")
    source, out, plot = arguments.readings, arguments.out, arguments.out.with_suffix(".png")
    if out == plot or source.resolve() in (out.resolve(), plot.resolve()):
        raise ValueError(f"--out {out} would be overwritten by the plot, or overwrite the readings")
    readings = read_readings(
        source,
        columns=arguments.columns and arguments.columns.split(","),
        encoding=arguments.encoding,
        date_order=arguments.date_order,
        decimal=arguments.decimal,
    )
    for note in readings.notes:
        print(f"cbm: note: {source}: {note}")
    try:
        fits = fit(readings)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    records = [found.record for found in fits]
    write_model(out, records)

    from cbm_experiments.fit.figure import fit_figure
    from cbm_experiments.reports.drawing import save

    save(fit_figure(fits), plot)
    rows = [
        [
            x["name"], x["replacements"], f"{x['rate']:.4g} +- {x['rate_error']:.2g}",
            f"{x['age_slope']:.2g} +- {x['age_slope_error']:.2g}", f"{x['spread']:.3g}",
            f"{x['interaction'][1][-1]:.3g} at {x['interaction'][0][-1]:.4g} Pa",
        ]
        for x in records
    ]  # fmt: skip
    header = ["tube", "replacements", "Pa per day", "per day of age", "spread", "interaction"]
    advice = (
        f"Wrote {out} and {plot}. Use it as cbm/Tubes-v0 model_file={out}\n"
        "Readings say nothing of safety_limit, costs or loss: give yours as parameters."
    )
    return Output(f"{table(header, rows)}\n\n{advice}", {"model_file": str(out), "tubes": records})
