"""Units of time and of pressure, as headers name them."""

import re
from typing import NamedTuple


class Measure(NamedTuple):
    """A physical unit. `size` is in days or in Pa. `spellings` is a pattern, in lower case."""

    name: str
    size: float
    spellings: str


TIMES = (
    Measure("milliseconds", 1 / 86_400_000, "ms|milliseconds?"),
    Measure("seconds", 1 / 86_400, "s|secs?|seconds?|sekunden?"),
    Measure("minutes", 1 / 1440, "mins?|minutes?|minuten"),
    Measure("hours", 1 / 24, "h|hrs?|hours?|(betriebs)?stunden?|std|heures?|horas?"),
    Measure("kilohours", 1000 / 24, "kh|khrs?|k(ilo)?hours?"),
    Measure("days", 1, "d|days?|tage?|jours?|d[ií]as?"),
    Measure("weeks", 7, "wks?|weeks?|wochen?|semaines?|semanas?"),
    Measure("months", 365.25 / 12, "months?|monate?|mois|mes(es)?"),
    Measure("years", 365.25, "yrs?|years?|jahre?|années?|años?"),
)
PRESSURES = (
    Measure("Pa", 1, "pa|pascals?"),
    Measure("hPa", 100, "hpa|hectopascals?"),
    Measure("kPa", 1000, "kpa|kilopascals?"),
    Measure("MPa", 1e6, "mpa|megapascals?"),
    Measure("mbar", 100, "mbarg?|millibars?"),
    Measure("bar", 1e5, "bar[gs]?"),
    Measure("psi", 6894.757, "psi[adg]?"),
    Measure("atm", 101_325, "atm"),
    Measure("mmHg", 133.3224, "mmhg|torr"),
    Measure("mmH2O", 9.80665, "mm(h2o|w[cgs])"),
    Measure("cmH2O", 98.0665, "cm(h2o|w[cgs])"),
    Measure("inH2O", 249.0889, "in(h2o|w[cg])"),
)
MILLIPASCAL = Measure("mPa", 1e-3, "mpa")  # only its case tells it from MPa
OTHERS = "%|percent|[nμumck]?m|microns?|mils?|in|inch(es)?|°[cf]|db|[mk]?(ah?|v|w|g|n|ohms?)|cycles"
ANY = re.compile("|".join([*(x.spellings for x in TIMES + PRESSURES), OTHERS]), re.I)


def words(name: str) -> str:
    """A header's words in lower case, however they were joined: `runHours`, `run_hours`."""
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z](?:[a-z]{2}|D\b))", " ", name)
    return " ".join(re.findall(r"[^\W_]+", apart)).casefold()


def find_measure(text: str, measures: tuple[Measure, ...]) -> Measure | None:
    """The unit that a header names. One in brackets counts before the other words."""
    for part in [*re.findall(r"[(\[](.*?)[)\]]", text), text]:
        for word in re.sub(r"\b(mm|cm|in) (?=h2o|hg|w[cgs]\b)", r"\1", words(part)).split():
            for measure in measures:
                if re.fullmatch(measure.spellings, word):
                    return MILLIPASCAL if word == "mpa" and "mPa" in part else measure
    return None
