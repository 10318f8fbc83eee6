"""Which ratings there are, and their order from best to worst."""

import re
from collections.abc import Sequence
from dataclasses import replace
from string import ascii_lowercase
from typing import Any

import numpy as np

from cbm_envs.interface import Array
from cbm_experiments.fit import cells
from cbm_experiments.fit.layout import numbered
from cbm_experiments.fit.records import Records, listed

MAX_LEVELS = 15
NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?(e[+-]?\d\d?)?", re.I)
SIGNIFICANCE = 0.01  # at which an order must beat its rivals
MARGIN = 3  # by which the changes that favour an order of words must outnumber a rival's
USUAL_ORDER = [
    *("new", "excellent", "very good", "good", "satisfactory", "fair", "poor", "very poor"),
    *("serious", "critical", "imminent failure", "failed"),
]


def as_text(ratings: Any) -> Array:
    """An array of ratings as text, which is empty where one is None, NaN or masked."""
    given: Array = np.ma.filled(np.ma.asarray(ratings, object), "")
    texts = ["" if x is None else cells.tidy(str(x)) for x in given.ravel()]
    return np.array(texts, object).reshape(given.shape)


def with_levels(records: Records, levels: Sequence[Any] | None) -> tuple[Records, list[str]]:
    """The records in order of unit and time, with values that count levels from the best."""
    records = records.take(np.lexsort((records.time, records.unit)))
    ratings = records.labels.ratings
    given = None if levels is None else _places(levels)
    records = _rated(records, given or {})
    codes = records.value.astype(int)
    seen = np.unique(codes)
    if given is None:
        order = seen[_order([ratings[i] for i in seen], np.searchsorted(seen, codes), records)]
        names = [_name(ratings[i]) for i in order]
        places = {code: place for place, code in enumerate(order)}
        records.notes.append(f"took the levels to be {','.join(names)}, from best to worst")
    else:
        if unlisted := [i for i in seen if _key(ratings[i]) not in given]:
            raise ValueError(
                f"{records.where(codes == unlisted[0])}: {ratings[unlisted[0]]!r} is not among "
                "--levels. Add it, or give it as --missing"
            )
        names, places = list(as_text(levels)), {i: given[_key(ratings[i])] for i in seen}
    table = np.zeros(len(ratings), int)
    table[list(places)] = list(places.values())
    return replace(records, value=table[codes]), names


def _key(rating: str) -> str:
    """The same for every spelling of a rating: "Good" and "GOOD", or "07" and "7.0"."""
    return repr(float(rating.replace(",", "."))) if NUMBER.fullmatch(rating) else rating.casefold()


def _name(rating: str) -> str:
    return _key(rating).removesuffix(".0") if NUMBER.fullmatch(rating) else rating


def _places(levels: Sequence[Any]) -> dict[str, int]:
    """Each rating's place among the user's levels, of which "3|2" joins two ratings."""
    each = [(_key(x.strip()), i) for i, name in enumerate(as_text(levels)) for x in name.split("|")]
    if not 2 <= len(levels) <= MAX_LEVELS or len(dict(each)) < len(each) or "" in dict(each):
        raise ValueError(f"levels must be 2 to {MAX_LEVELS} different ratings, got {list(levels)}")
    return dict(each)


def _rated(records: Records, given: dict[str, int]) -> Records:
    """Without missing ratings, and with one code for all the spellings of each."""
    keys = list(map(_key, records.labels.ratings))
    numbers = np.array([float(x) if NUMBER.fullmatch(x) else np.nan for x in keys])
    free = np.array([key not in given for key in keys])
    # "None" may be a rating of damage.
    blank = free & [cells.is_missing(key) and key != "none" for key in keys]
    filler, codes = free & cells.fillers(numbers), records.value.astype(int)
    if filler[codes].any():
        marks = ", ".join(np.array(records.labels.ratings)[filler])
        records.notes.append(f"{records.where(filler[codes])}: left out {marks}, as no rating")
    if (blank | filler)[codes].all():
        raise ValueError(f"found no ratings: {records.labels.value!r} is empty")
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    return replace(records, value=firsts[which][codes]).take(~(blank | filler)[codes])


def _order(ratings: list[str], codes: Array, records: Records) -> Array:
    """The order in which changes of rating mostly go, if no other order is plausible."""
    n, shown = len(ratings), listed([*map(repr, ratings)], MAX_LEVELS)
    if not 2 <= n <= MAX_LEVELS:
        raise ValueError(
            f"{records.labels.value!r} has {n:,} different value(s): {shown}. A chain takes 2 to "
            f"{MAX_LEVELS} levels. Join ratings as in --levels '9|8,7,6|5', or for measurements "
            "give --process auto"
        )
    keys = list(map(_key, ratings))
    numeric = np.array([bool(NUMBER.fullmatch(key)) for key in keys])
    if 0 < (~numeric).sum() <= numeric.sum():
        word = int(numeric.argmin())
        raise ValueError(
            f"{records.where(codes == word)}: {ratings[word]!r} is no number, unlike other "
            "ratings. Give it as --missing, or give --levels"
        )
    if set(keys) <= set(USUAL_ORDER):
        return np.argsort([USUAL_ORDER.index(key) for key in keys])
    changes = np.zeros((n, n))
    later = (np.diff(records.unit) == 0) & (np.diff(records.time) > 0)
    np.add.at(changes, (codes[:-1][later], codes[1:][later]), 1)
    if numeric.all():
        rising = np.argsort(list(map(float, keys)))
        best = max(rising, rising[::-1], key=lambda x: changes[_before(x)].sum())
    else:
        best = _most_forward(changes)
    if numeric.all() or _is_series(keys, best):
        rivals, margin = [best[::-1]], 1
    else:
        # Renewals close a cycle, in which the start and end of the records favour some rotation.
        rivals, margin = [best[::-1], *(np.roll(best, shift) for shift in range(1, n))], MARGIN
        moves = ((i, j) for i in range(n) for j in range(n) if i != j)
        rivals += [np.insert(np.delete(best, i), j, best[i]) for i, j in moves]
    if not all(_beats(best, rival, changes, margin) for rival in rivals):
        rarest, likeliest = np.bincount(codes).argmin(), ",".join(_name(ratings[i]) for i in best)
        raise ValueError(
            "the changes of rating do not show the order of the levels beyond doubt. Give it, from "
            f"best to worst. The likeliest is --levels {likeliest!r}. The rarest rating, which "
            f"may be misspelt, is {ratings[rarest]!r}, in {records.where(codes == rarest)}"
        )
    return best


def _is_series(keys: list[str], order: Array) -> bool:
    """Whether an order follows the names, up or down, as in A, B, C or CS1, CS2, CS3."""
    lettered = "".join(keys) == ascii_lowercase[: len(keys)]
    counted = all(re.search(r"\d", key) for key in keys)
    return (lettered or counted) and bool((abs(np.diff(order)) == 1).all())


def _before(order: Array) -> Array:
    """`[x, y]`: whether rating `x` comes before `y`."""
    places = np.argsort(order)
    return np.asarray(places[:, None] < places)


def _beats(order: Array, rival: Array, changes: Array, margin: int) -> bool:
    """A sign test, on the changes that are deterioration under only one of two orders."""
    from scipy.stats import binom

    ours = _before(order) & ~_before(rival)
    wins, losses = changes[ours].sum(), changes[ours.T].sum()
    return bool(wins > margin * losses and binom.cdf(losses, wins + losses, 0.5) < SIGNIFICANCE)


def _most_forward(changes: Array) -> Array:
    """The order with the fewest improvements: a minimum feedback arc set, by recursion on sets."""
    n = len(changes)
    members = (np.arange(2**n)[:, None] >> np.arange(n)) & 1
    into = (members @ changes).tolist()  # from the ratings of a set, to each rating
    best: list[tuple[float, list[int]]] = [(0, [])]
    for subset in range(1, 2**n):
        rests = ((subset ^ (1 << last), last) for last in range(n) if subset >> last & 1)
        best.append(max((best[x][0] + into[x][last], [*best[x][1], last]) for x, last in rests))
    return np.array(best[-1][1])


def coded(ratings: Any) -> tuple[tuple[str, ...], Array]:
    """The distinct ratings in an array, and each entry's place among them."""
    texts = as_text(ratings)
    names, places = numbered(texts.ravel().tolist())
    return tuple(names), places.reshape(texts.shape)
