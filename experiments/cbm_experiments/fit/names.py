"""What a column's name says about its role."""

import re

from cbm_experiments.fit.measures import TIMES, words

_CALENDAR = "date|datetime|days?|time|timestamp|datum|fecha|tag|jour"
_SPANS = "|".join(measure.spellings for measure in TIMES)
_USE = (
    "age|zeit|temps|tiempo|elapsed|(run|up)time|(kilo|mega|k|m)?cycles?|zyklen|mileage|odometer"
    "|distance|km|kilomet(er|re)s|miles|revolutions|revs|flights|period|quarter"
)
_CLOCKS = "operating|run(ning)?|service|elapsed|total|cumulative|age|date|year"
_UNIT = (
    "units?|specimens?|samples?|items?|devices?|components?|assets?|machines?|equipment|parts?"
    "|subjects?|serial|paths?|tubes?|lasers?|resistors?|batter(y|ies)|cells?|bearings?|engines?"
    "|wheels?|pumps?|tools?|case|probe|einheit|id|sn|coupons?|bridges?|structures?|sections?"
)
_VALUE = (
    "values?|readings?|wear|degradation|deterioration|measurements?|pressures?|cracks?|increase"
    "|loss|thickness|capacity|messwert|wert|y|ratings?|condition|grade"
)
_SURROUNDINGS = "temp|temperature?|celsius|fahrenheit|kelvin|deg ?[cf]|humidity|ambient|flow"


def _has(pattern: str, name: str) -> bool:
    return re.search(rf"\b({pattern})\b", words(name)) is not None


def is_time(name: str) -> bool:
    """Whether it names a date, a time, or another measure of age or use."""
    # A single letter is more often a unit's name, as in "tube D", than a unit of time.
    long_words = " ".join(word for word in words(name).split() if len(word) > 1)
    alone = re.fullmatch(rf"t( ({_SPANS}))?", words(name))
    return bool(alone) or _has(f"{_CALENDAR}|{_SPANS}|{_USE}", long_words)


def is_only_time(name: str) -> bool:
    """Unlike "week 3", which is itself a time, or "cycle rig 2"."""
    return is_time(name) and not re.search(r"\d", name)


def may_be_duration(name: str) -> bool:
    """As "time to charge" may, unlike "time (s)" or "operating hours"."""
    return " " in words(re.sub(r"[(\[].*", "", name)) and not _has(_CLOCKS, name)


def is_unit(name: str) -> bool:
    """Whether it names the column that says which unit was read. "unit 3" does not."""
    label = "id|no|nr|num|number|name|code"
    return re.fullmatch(rf"(test )?({_UNIT})( ?({label}))?|.* id", words(name)) is not None


def is_value(name: str) -> bool:
    return _has(_VALUE, name)


def is_surroundings(name: str) -> bool:
    """Whether it names a condition of the test or the plant, such as a temperature."""
    return ("°" in name or _has(_SURROUNDINGS, name)) and not _has(f"{_UNIT}|{_VALUE}|pa", name)
