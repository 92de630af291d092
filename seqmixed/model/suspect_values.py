"""Notes on values that can be analysed, but are probably not what they seem. None is changed."""

from collections import Counter

import numpy as np
import pandas as pd

from seqmixed.errors import listing
from seqmixed.model.columns import as_labels, first_rows, fold, id_key
from seqmixed.notes import Note, remark, warning
from seqmixed.result import Array, count

_CODES = np.array([77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 7777, 8888, 9998, 9999, 99999])
_MISSING_CODES = np.concatenate([_CODES, -_CODES, [-7, -8, -9, 99.9, 999.9, 999999]])
_VISIT_CODES = np.concatenate([_CODES, -_CODES, [900, 901, 990, 9000]])
_MANY_LEVELS = 20


def derived_rows(data: pd.DataFrame, kept: Array, used: list[str]) -> list[Note]:
    """ADaM marks in DTYPE the rows that were imputed or derived, and not observed."""
    chosen = [*map(fold, used), *data.attrs.get("selected", ())]
    found = [at for at, name in enumerate(data.columns) if str(name).strip().upper() == "DTYPE"]
    if not found or "dtype" in chosen:
        return []
    kinds = as_labels(data.iloc[:, found[0]].astype(object))[kept].remove_unused_categories()
    if not (derived := int((kinds.codes >= 0).sum())):
        return []
    text = f"DTYPE marks {count(derived, 'row')} as imputed or derived"
    return [
        warning(
            "imputed-rows",
            f"{text} ({listing(kinds.categories)}), and they count as observations, which "
            'overstates the information. Leave them out with where = { DTYPE = "" } under the '
            "plan's [data].",
            masked=f"{text}, and they count as observations.",
        )
    ]


def isolated_times(column: pd.Series, by_visit: bool) -> list[Note]:
    """A time far from all the others sets every slope, and is often a code, as week 99 is.

    With a mean for each visit, distance does no harm, and only a code is pointed out.
    """
    times = np.unique(column.to_numpy())
    coded = np.isin(times, _VISIT_CODES)
    far = np.zeros(len(times), bool)
    if coded.any() and (~coded).sum() >= 2:
        rest = times[~coded]
        distance = np.maximum(times - rest[-1], rest[0] - times)
        # Half the range keeps dense times, such as days, from being taken for codes.
        far = coded & (distance > max(3 * np.diff(rest).max(), np.ptp(rest) / 2))
    if not far.any() and not by_visit and len(times) >= 4:
        far[-1] = times[-1] - times[-2] > 6 * (times[-2] - times[0])
        far[0] = times[1] - times[0] > 6 * (times[-1] - times[1])
    if not far.any():
        return []
    rows, rest = int(column.isin(times[far]).sum()), times[~far]
    shown = listing(f"{time:g}" for time in times[far])
    text = f"the time {shown} is isolated: {count(rows, 'row')} there, and the rest from "
    text += f"{rest[0]:g} to {rest[-1]:g}"
    return [
        warning(
            "isolated-time",
            f"in column {column.name!r}, {text}. If it is a code, as for the end of treatment, it "
            f'distorts the comparison; leave it out with where = {{ "{column.name}" = {{ not = '
            f"[{shown}] }} }} under the plan's [data].",
            masked=f"{text}.",
        )
    ]


def missing_codes(name: str, values: Array, index: pd.Index) -> list[Note]:
    """A value such as -99 that lies further from the rest than the rest are wide."""
    ends = values.min(), values.max()
    if not ((ends[0] == _MISSING_CODES).any() or (ends[1] == _MISSING_CODES).any()):
        return []
    coded = np.isin(values, _MISSING_CODES)
    if coded.all():
        return []
    low, high = values[~coded].min(), values[~coded].max()
    far = coded & (np.maximum(values - high, low - values) > high - low)
    if low >= 0 and high > low and len(values) >= 30:  # a positive scale, however wide
        far |= values <= -77
    if high == low or not far.any():
        return []
    codes = listing(f"{code:g}" for code in np.unique(values[far]))
    return [
        warning(
            "missing-code",
            f"column {name!r} has {codes} in {first_rows(pd.Series(values, index), far)}, far from "
            f"its other values ({low:g} to {high:g}). If that is a missing code, set "
            f"missing = [{codes}] under the plan's [data].",
            masked=f"{count(int(far.sum()), 'value')} may be a missing code ({codes}).",
        )
    ]


def similar_ids(name: str, ids: pd.Categorical) -> list[Note]:
    """Ids that differ only in case, spaces or leading zeros, as "s03" and "S03" do."""
    texts = ids.categories.tolist()
    joined = "\0".join(texts).casefold().replace(" ", "")
    keys = joined.split("\0")
    if joined.startswith("0") or "\x000" in joined:
        keys = list(map(id_key, keys))
    if len(set(keys)) == len(keys):
        return []
    uses = Counter(keys)
    twins = [text for key, text in sorted(zip(keys, texts, strict=False)) if uses[key] > 1]
    return [
        warning(
            "ids-alike",
            f"the ids {listing(map(repr, twins), 6)} in column {name!r} are taken for different "
            "subjects. If they are one, write them one way.",
            masked=f"{len(twins)} ids are nearly the same, and are taken for different subjects.",
        )
    ]


def stray_levels(name: str, levels: pd.Categorical, who: pd.Categorical) -> list[Note]:
    """A level in one row of a subject, of a covariate that is constant in nearly all others."""
    one = np.zeros(len(who.categories), levels.codes.dtype)
    one[who.codes] = levels.codes
    varying = np.unique(who.codes[one[who.codes] != levels.codes])
    repeated = int((np.bincount(who.codes) > 1).sum())
    if not len(varying) or len(varying) > max(1, repeated // 10) or repeated < 5:
        return []
    rows = np.flatnonzero(np.isin(who.codes, varying))
    pairs = who.codes[rows].astype(np.int64) * len(levels.categories) + levels.codes[rows]
    single = rows[~pd.Index(pairs).duplicated(keep=False)]
    if not len(single):
        return []
    overall = np.bincount(levels.codes)
    row = single[np.argmin(overall[levels.codes[single]])]
    text = (
        f"has the level {levels[row]!r} in one row of subject {who[row]!r}, although it is "
        f"constant within all but {count(len(varying), 'subject')}. Is that a slip?"
    )
    make = warning if overall[levels.codes[row]] == 1 and overall.size > 2 else remark
    opening = "column" if make is warning else "Column"
    masked = "A covariate that is constant within most subjects differs in one row."
    return [make("stray-level", f"{opening} {name!r} {text}", masked=masked)]


def numbers_as_levels(name: str, levels: pd.Categorical) -> list[Note]:
    """So many numeric levels suggest a measurement that was stored as text."""
    texts = levels.categories
    if len(texts) <= _MANY_LEVELS or not all(text.lstrip("-").isdigit() for text in texts):
        return []
    text = (
        f"Column {name!r} is declared as text or categories, so each of its {len(texts)} values is "
        f'a level. If it is a measurement, set numbers = ["{name}"] under the plan\'s [data].'
    )
    return [remark("numbers-as-levels", text)]


def na_labels(name: str, written: pd.Series, lost: Array) -> list[Note]:
    """NA among labels drops the ``lost`` rows, and may be a label itself."""
    marked = np.zeros(len(lost), bool)
    marked[lost] = [isinstance(value, str) and value.strip() == "NA" for value in written[lost]]
    if not marked.any():
        return []
    rows = count(int(marked.sum()), "row")
    return [
        warning(
            "na-label",
            f"column {name!r} has 'NA' among its labels, which was read as missing in {rows}. If "
            f'it is a label, such as North America, set labels = ["{name}"] under the plan\'s '
            f'[data]; if not, missing = {{ "{name}" = "NA" }} says so.',
            masked=f"NA among the labels of a column was read as missing in {rows}.",
        )
    ]
