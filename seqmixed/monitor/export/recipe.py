"""The plan's ``data``: a declaration of how an export becomes analysis rows. It runs no code."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from seqmixed.errors import SeqmixedError, check_choice, check_flag, check_number, listing
from seqmixed.model.columns import fold, label
from seqmixed.model.frame import Roles
from seqmixed.monitor.export.conditions import Condition
from seqmixed.monitor.export.recode import Codes, check_codes, fills_blanks, in_words
from seqmixed.monitor.export.values import Value, check_values

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


@dataclass(frozen=True)
class Dates:
    """Time is the date in column ``visit`` less that in ``start``, to the nearest ``round``."""

    visit: str
    start: str
    unit: str = "days"
    round: float | None = None


@dataclass(frozen=True)
class Baseline:
    """A subject's last value of column ``of`` up to time ``at``, and the change from it.

    They become the columns ``name`` and ``change``. The rows up to ``at`` stay only with ``keep``.
    """

    of: str
    at: float = 0.0
    name: str = "base"
    change: str = "change"
    keep: bool = False


@dataclass(frozen=True)
class Recipe:
    """The checked keys of ``data``, which `Plan` explains."""

    where: tuple[Condition, ...] = ()
    missing: list[Value] | dict[str, list[Value]] = field(default_factory=list)
    labels: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    wide: bool | str | tuple[str, ...] = False
    fill_down: tuple[str, ...] = ()
    ids_within: tuple[str, ...] = ()
    fill: tuple[str, ...] = ()
    subjects: bool | str = False
    visit: str | None = None
    times: dict[str, float] = field(default_factory=dict)
    dates: Dates | None = None
    baseline: Baseline | None = None
    recode: dict[str, Codes] = field(default_factory=dict)

    @classmethod
    def from_dict(cls, settings: Any) -> "Recipe":
        """From the table ``[data]``, or the like in Python."""
        given = _table("data", settings, _READERS)
        return cls(**{key: _READERS[key](f"data.{key}", value) for key, value in given.items()})

    def to_dict(self) -> dict[str, Any]:
        """As plain data, without the keys that are not used."""
        settings = {item.name: getattr(self, item.name) for item in fields(self)}
        settings["where"] = {condition.column: condition.setting() for condition in self.where}
        for key, value in settings.items():
            if isinstance(value, tuple):
                settings[key] = list(value)
            elif isinstance(value, Dates | Baseline):
                settings[key] = {k: part for k, part in asdict(value).items() if part is not None}
        return {key: value for key, value in settings.items() if value}

    def clock(self, roles: Roles) -> str | None:
        """The column of times: the model's or, for a model without one, ``visit``."""
        return roles.time or self.visit

    def measured(self, roles: Roles) -> tuple[str, ...]:
        """The columns that hold the outcome as it was measured."""
        if self.baseline is None:
            return roles.outcomes
        derived = {fold(self.baseline.name), fold(self.baseline.change)}
        others = [name for name in roles.outcomes if fold(name) not in derived]
        return tuple(dict.fromkeys([self.baseline.of, *others]))

    def derived(self, roles: Roles) -> list[str]:
        """The columns that the recipe makes, whatever the export has under their names."""
        made = [self.baseline.name, self.baseline.change] if self.baseline else []
        clock = self.clock(roles)
        if clock and (self.dates or (self.visit and fold(self.visit) != fold(clock))):
            made.append(clock)
        return made

    def columns(self, roles: Roles) -> list[str]:
        """The columns that are looked for in the export, or in the file of subjects."""
        named = [*roles.predictors, *self.measured(roles), *(c.column for c in self.where)]
        named += [*self.labels, *self.numbers, *self.fill_down, *self.ids_within, *self.fill]
        if isinstance(self.missing, dict):
            named += self.missing
        if self.visit:
            named.append(self.visit)
        derived = set(map(fold, self.derived(roles)))
        named = [name for name in named if fold(name) not in derived]
        if self.dates:
            named += [self.dates.visit, self.dates.start]
        return list({fold(name): name for name in named}.values())

    def check(self, roles: Roles) -> None:
        """Refuse keys that cannot work with each other, or with a model of these columns."""
        for key in ("fill", "ids_within", "subjects", "baseline"):
            if getattr(self, key) and roles.subject is None:
                raise SeqmixedError(f"data.{key} needs subject in the model, to tell who is who.")
        for key in ("times", "dates", "wide", "baseline"):
            if getattr(self, key) and self.clock(roles) is None:
                raise SeqmixedError(
                    f"data.{key} needs a column of times: time in the model or, for a model "
                    "without time, data.visit."
                )
        if roles.visit_labels is not None and (
            self.times or self.dates or self.wide or self.baseline
        ):
            raise SeqmixedError(
                "data.times, dates, wide and baseline work with times as numbers, and the model "
                "names visits by their labels. Give compare_at and visits as numbers."
            )
        if self.dates and (self.times or self.wide or (self.visit and roles.time)):
            raise SeqmixedError(
                "data.dates gives the times, so it does not go with times, visit or wide. Keep one."
            )
        if self.wide and len(self.measured(roles)) != 1:
            raise SeqmixedError("data.wide needs a model whose outcome is one column.")
        self._check_names(roles)
        self._check_recode(roles)
        if self.baseline:
            _check_baseline(self.baseline, roles)

    def _check_names(self, roles: Roles) -> None:
        if both := _common(self.labels, self.numbers):
            raise SeqmixedError(f"{both} is in both data.labels and data.numbers. Keep one.")
        if both := _common(self.labels, self.measured(roles)):
            raise SeqmixedError(f"{both} is the outcome, so it cannot be in data.labels.")
        if both := _common(self.fill, [*self.ids_within, roles.subject]):
            raise SeqmixedError(
                f"{both} tells who the subject is, so it cannot be filled within subjects. If it "
                "is written only on the first row of a block, use data.fill_down."
            )
        filled = [*self.fill, *self.fill_down]
        if both := _common(filled, [*self.measured(roles), *self.derived(roles)]):
            raise SeqmixedError(
                f"{both} is measured or derived at each visit, and filling it would invent "
                "observations. Take it out of data.fill and data.fill_down."
            )
        if both := _common(self.fill, [roles.time, self.visit]):
            raise SeqmixedError(f"{both} tells the visit, so it cannot be in data.fill.")
        if both := _common(self.ids_within, [roles.subject, roles.time, *roles.outcomes]):
            raise SeqmixedError(
                f"data.ids_within takes the column in which ids start again, such as the arm or "
                f"the site, not {both}."
            )

    def _check_recode(self, roles: Roles) -> None:
        derived = set(map(fold, self.derived(roles)))
        usable = [n for n in (*self.measured(roles), *roles.covariates) if fold(n) not in derived]
        for name, codes in self.recode.items():
            if not _common([name], usable):
                raise SeqmixedError(
                    f"data.recode takes the outcome or a covariate ({listing(map(repr, usable))}), "
                    f"not {name!r}."
                )
            if not fills_blanks(codes):
                continue
            if self.wide and _common([name], self.measured(roles)):
                raise SeqmixedError(
                    "An empty cell of a wide sheet may be a visit still to come, so data.recode "
                    'cannot give "" a number. Write the value in the sheet.'
                )
            has_codes = isinstance(self.missing, list) or _common([name], self.missing)
            if self.missing and has_codes:
                raise SeqmixedError(
                    f"data.recode gives a blank in {name!r} a number, which the codes of "
                    "data.missing would get too. Give data.missing for the other columns by name, "
                    'and list this one\'s codes in data.recode, as in NE = "".'
                )

    def describe(self) -> str:
        """The recipe in a sentence."""
        parts = []
        if self.wide:
            parts.append("a wide sheet is read with a row for each visit")
        if self.where:
            parts.append("rows are used where " + " and ".join(c.describe() for c in self.where))
        if self.missing:
            parts.append(f"the missing codes are {self.missing}")
        if self.recode:
            parts += [f"it has {in_words(name, codes)}" for name, codes in self.recode.items()]
        if self.ids_within:
            parts.append(f"ids start again in each {' and '.join(self.ids_within)}")
        if self.fill or self.fill_down:
            parts.append(f"blanks are filled in {listing((*self.fill_down, *self.fill), 20)}")
        if self.subjects:
            parts.append("a file of subjects is joined")
        if self.times:
            pairs = (f"{name} = {time:g}" for name, time in self.times.items())
            parts.append(f"the visits' times are {listing(pairs, 12)}")
        if self.dates:
            parts.append(f"time is {self.dates.visit} less {self.dates.start} in {self.dates.unit}")
        if self.baseline:
            rule = self.baseline
            parts.append(f"the baseline is the last {rule.of} up to time {rule.at:g}")
        if self.labels:
            parts.append(f"labels are in {listing(self.labels, 20)}")
        if self.numbers:
            parts.append(f"numbers are in {listing(self.numbers, 20)}")
        return f"From the export, {'; '.join(parts)}." if parts else ""


def _common(names: Any, others: Any) -> str:
    folded = {fold(name) for name in others if name}
    return listing(repr(name) for name in names if fold(name) in folded)


def _check_baseline(rule: Baseline, roles: Roles) -> None:
    names = [rule.of, rule.name, rule.change]
    if len(set(map(fold, names))) < 3 or _common(names, [roles.arm, roles.time, roles.subject]):
        raise SeqmixedError(
            f"In data.baseline, of, name and change must be three different columns, apart from "
            f"the arm, the time and the subject, not {names}."
        )
    if not _common(names[1:], [*roles.outcomes, *roles.covariates]):
        raise SeqmixedError(
            f"data.baseline makes the columns {rule.name!r} and {rule.change!r}, and the formula "
            "uses neither. Use one, or set name and change to the formula's own words."
        )


def _table(name: str, value: Any, keys: Any = None) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise SeqmixedError(f"{name} must be a table of keys and values, not {value!r:.60}.")
    if keys is not None:
        for key in value:
            check_choice(f"A key of {name}", key, keys)
    return value


def _column(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise SeqmixedError(f"{name} must be the name of a column, not {value!r:.60}.")
    return value


def _columns(name: str, value: Any) -> tuple[str, ...]:
    listed = value if isinstance(value, list | tuple) else [value]
    return tuple(dict.fromkeys(_column(name, item) for item in listed))


def _where(name: str, value: Any) -> tuple[Condition, ...]:
    return tuple(
        Condition.parse(_column(f"A key of {name}", column), setting)
        for column, setting in _table(name, value).items()
    )


def _missing(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return [] if isinstance(value, list | tuple) and not value else check_values(name, value)
    return {
        _column(f"A key of {name}", column): check_values(f"{name}.{column}", codes)
        for column, codes in value.items()
    }


def _recode(name: str, value: Any) -> dict[str, Codes]:
    tables = {
        _column(f"A key of {name}", column): check_codes(f"{name}.{column}", codes)
        for column, codes in _table(name, value).items()
    }
    if len(set(map(fold, tables))) < len(tables):
        raise SeqmixedError(f"{name} has one column twice: {list(tables)}. Keep one.")
    return tables


def _wide(name: str, value: Any) -> bool | str | tuple[str, ...]:
    if isinstance(value, bool) or (isinstance(value, str) and value.count("{}") == 1):
        return value
    if isinstance(value, list | tuple) and value:
        return tuple(dict.fromkeys(map(label, check_values(name, value))))
    raise SeqmixedError(
        f'{name} must be true, a pattern of the headers such as "Day {{}}", or a list of them, '
        f"not {value!r:.60}."
    )


def _subjects(name: str, value: Any) -> bool | str:
    if isinstance(value, bool) or (isinstance(value, str) and value.strip()):
        return value
    raise SeqmixedError(
        f"{name} must be true, or the usual name of the file of subjects as text, not a "
        f"{type(value).__name__}. The table itself goes to each look, as subjects=."
    )


def _times(name: str, value: Any) -> dict[str, float]:
    given = _table(name, value)
    times = {label(key): check_number(f"{name}.{key}", time) for key, time in given.items()}
    if len(set(map(fold, times))) < len(given) or "" in times:
        raise SeqmixedError(f"{name} has a blank label, or one label twice: {list(given)}.")
    return times


def _needs(name: str, given: Mapping[str, Any], *keys: str) -> None:
    if absent := [key for key in keys if key not in given]:
        raise SeqmixedError(f"{name} needs {' and '.join(absent)}, naming a column of the export.")


def _dates(name: str, value: Any) -> Dates:
    given = _table(name, value, [item.name for item in fields(Dates)])
    _needs(name, given, "visit", "start")
    return Dates(
        visit=_column(f"{name}.visit", given["visit"]),
        start=_column(f"{name}.start", given["start"]),
        unit=check_choice(f"{name}.unit", given.get("unit", Dates.unit), DAYS_IN),
        round=check_number(f"{name}.round", given["round"], 0) if "round" in given else None,
    )


def _baseline(name: str, value: Any) -> Baseline:
    given = _table(name, value, [item.name for item in fields(Baseline)])
    _needs(name, given, "of")
    return Baseline(
        of=_column(f"{name}.of", given["of"]),
        at=check_number(f"{name}.at", given.get("at", Baseline.at)),
        name=_column(f"{name}.name", given.get("name", Baseline.name)),
        change=_column(f"{name}.change", given.get("change", Baseline.change)),
        keep=check_flag(f"{name}.keep", given.get("keep", Baseline.keep)),
    )


_READERS: dict[str, Callable[[str, Any], Any]] = {
    "where": _where,
    "missing": _missing,
    "labels": _columns,
    "numbers": _columns,
    "wide": _wide,
    "fill_down": _columns,
    "ids_within": _columns,
    "fill": _columns,
    "subjects": _subjects,
    "visit": _column,
    "times": _times,
    "dates": _dates,
    "baseline": _baseline,
    "recode": _recode,
}
