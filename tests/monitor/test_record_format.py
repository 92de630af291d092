"""Records outlive the classes: later fields and names change neither their meaning nor text."""

import dataclasses
import json
import os
import shutil
import stat
from collections import namedtuple

import numpy as np
import pytest
from common import DATA, chick_plan, chicks

from seqmixed import Futility, Model, Plan, SeqmixedError, Trial
from seqmixed.monitor import look as look_module
from seqmixed.monitor.look import Look
from seqmixed.monitor.record import look_format, storage
from seqmixed.notes import remark, warning

RECORDS = DATA / "release-0.1.0" / "records"
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@dataclasses.dataclass(frozen=True, repr=False)
class LaterPlan(Plan):
    novelty: str = "none"
    extras: tuple = dataclasses.field(default_factory=tuple)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LaterFutility(Futility):
    novelty: float = 1.0


class LaterModel(Model):
    def __init__(self, formula, arm, time, subject, random=None, variance="pooled", novelty="none"):
        super().__init__(formula, arm, time, subject, random, variance=variance)
        self.novelty = novelty

    def to_dict(self):
        return {"novelty": self.novelty} | super().to_dict()


def later(plan, **changes):
    """The same plan, as a release with more arguments would build it."""
    model = LaterModel("y ~ arm * time", "arm", "time", "subject")
    futility = LaterFutility(**dataclasses.asdict(plan.futility))
    given = {own.name: getattr(plan, own.name) for own in dataclasses.fields(plan) if own.init}
    return LaterPlan(**given | {"model": model, "futility": futility} | changes)


def copied(name, folder):
    return shutil.copy(RECORDS / f"{name}.json", folder / "trial.json")


def outside_trial():
    trial = Trial(Plan(control="c"))
    trial.look({"a - c": (1, 1)}, fraction=0.5)
    return trial


def test_new_arguments_at_their_defaults_leave_a_plan_the_same(tmp_path):
    path = copied("power-futility", tmp_path)
    content, plan = json.loads(path.read_text()), later(Trial.load(path).plan)
    assert "novelty" in plan.to_dict()
    trial = Trial.load(path, plan=plan)
    trial.save(path)
    assert Trial.load(path).checksums() == content["checksums"]
    assert Trial(plan).checksums() == content["checksums"][:1]


@pytest.mark.parametrize(
    "change",
    [
        {"novelty": "some"},
        {"model": LaterModel("y ~ arm * time", "arm", "time", "subject", novelty="some")},
        {"futility": LaterFutility(conditional_power=0.05, effect=0.5, novelty=2)},
        {"total": 500},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_new_argument_in_use_makes_another_plan(change):
    path = RECORDS / "power-futility.json"
    plan = later(Trial.load(path).plan, **change)
    assert Trial(plan).checksums() != Trial.load(path).checksums()[:1]
    with pytest.raises(SeqmixedError, match="differs from the one recorded"):
        Trial.load(path, plan=plan)


def test_the_order_of_shares_is_no_part_of_a_plan(tmp_path):
    Trial(Plan(control="c", shares={"c": 2, "a": 1})).save(tmp_path / "trial.json")
    plan = Plan(control="c", shares={"a": 1, "c": 2})
    assert Trial.load(tmp_path / "trial.json", plan=plan).plan is plan
    Trial(plan).save(tmp_path / "trial.json")
    with pytest.raises(SeqmixedError, match="another plan"):
        Trial(plan.replace(alpha=0.01)).save(tmp_path / "trial.json")


def test_a_look_with_a_new_field_and_a_renamed_one_saves_the_same(tmp_path, monkeypatch):
    @dataclasses.dataclass(frozen=True, repr=False, eq=False)
    class LaterLook(Look):
        novelty: int = 0
        made_at: str = ""

        @classmethod
        def from_dict(cls, saved):
            return super().from_dict(saved | {"made": None})

    monkeypatch.setattr(look_format, "Look", LaterLook)
    monkeypatch.setitem(look_format.ATTRIBUTES, "novelty", "novelty")
    monkeypatch.setitem(look_format.ATTRIBUTES, "made", "made_at")
    path = copied("overrun", tmp_path)
    before, trial = json.loads(path.read_text()), Trial.load(path)
    assert (trial.looks[0].novelty, trial.looks[0].made_at) == (0, before["looks"][0]["made"])
    trial.save(path)
    assert json.loads(path.read_text()) == before | {"version": 2}


@pytest.mark.parametrize("name", ["BoundaryInputs", "TestSequence"])
def test_the_rules_resume_with_a_new_field_and_a_renamed_one(name, monkeypatch):
    path, present = RECORDS / "stepdown.json", getattr(look_module, name)
    part, key = ("stage", "level") if name == "BoundaryInputs" else ("track", "share")
    names = ["renamed" if field == key else field for field in present._fields]
    defaults = [*present._field_defaults.values(), "new"]
    monkeypatch.setattr(look_module, name, namedtuple(name, [*names, "novelty"], defaults=defaults))
    monkeypatch.setitem(look_format.FIELDS[part], key, "renamed")
    trial = Trial.load(path)
    thresholds = look_module.resume(trial.plan, trial.looks[0].arms, trial.looks[:1]).thresholds
    found = thresholds.history[0] if part == "stage" else next(iter(thresholds.solved))[0]
    expected = trial.table().alpha_spent[0] if part == "stage" else 1
    assert (found.renamed, found.novelty) == (pytest.approx(expected), "new")
    assert trial.checksums() == json.loads(path.read_text())["checksums"]


def test_every_attribute_of_a_look_has_its_key():
    names = {field.name for field in dataclasses.fields(Look) if field.init}
    assert set(look_format.ATTRIBUTES.values()) == names


def test_a_changed_copy_of_a_loaded_look_gets_another_checksum():
    trial = Trial.load(RECORDS / "stepdown.json")
    before = trial.checksums()
    trial.looks[0].options["final"] = True
    assert trial.checksums() == before
    trial.looks = (dataclasses.replace(trial.looks[0], verdict="Stop."),)
    assert trial.checksums()[1] != before[1]


def test_notes_and_later_columns_come_back_as_they_were(tmp_path):
    trial = outside_trial()
    notes = (warning("odd", "subject 7 is odd.", masked="one is odd."), remark("even", "Even."))
    table = trial.looks[0].table().assign(structure="ar1", weight=np.inf)
    trial.looks = (dataclasses.replace(trial.looks[0], notes=notes, results=table),)
    trial.save(tmp_path / "trial.json")
    (look,) = Trial.load(tmp_path / "trial.json").looks
    assert [(note, vars(note)) for note in look.notes] == [(note, vars(note)) for note in notes]
    assert look.table().equals(table)


def test_the_notes_of_the_first_format_get_their_kinds():
    notes = Trial.load(DATA / "record-v1.json").looks[1].notes
    assert [(note.kind, note.masked) for note in notes] == [
        ("singular-fit", notes[0]),
        ("rows-vanished", "6 rows of the last look vanished (details withheld)."),
        ("outcomes-unchecked", None),
    ]
    every = [k for path in RECORDS.glob("*.json") for k in json.loads(path.read_text())["looks"]]
    kinds = {note.kind for saved in every for note in look_format.decode_look(saved).notes}
    assert {"arms-closed", "futility-overruled", "covariates-changed"} <= kinds
    assert "other" not in kinds


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@posix
@pytest.mark.parametrize("rights", [0o600, 0o660])
def test_the_draft_is_never_more_open_than_the_record(rights, tmp_path, monkeypatch):
    path, draft, seen = tmp_path / "trial.json", tmp_path / "trial.json.partial", set()
    trial, lines = outside_trial(), storage._lines
    trial.save(path)
    path.chmod(rights)
    draft.write_text("left by a crash")
    draft.chmod(0o644)

    def watched(*arguments):
        seen.add(mode(draft))
        yield from lines(*arguments)

    monkeypatch.setattr(storage, "_lines", watched)
    trial.save(path)
    assert (seen, mode(path)) == ({0o600}, rights)


@posix
def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, synced = tmp_path / "trial.json", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    outside_trial().save(path)
    assert synced == [(path.stat().st_ino, False), (tmp_path.stat().st_ino, True)]


@posix
def test_another_user_may_open_the_lock(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setattr(storage, "_replace", lambda path, _: seen.append(mode(f"{path}.lock")))
    outside_trial().save(tmp_path / "trial.json")
    assert seen == [0o666]


def forged(source, folder, change):
    """A record whose last look is changed, with checksums to match."""
    content = json.loads(source.read_text())
    change(content["looks"][-1])
    content["checksums"] = storage.checksums(content)
    (folder / "forged.json").write_text(json.dumps(content))
    return Trial.load(folder / "forged.json")


FORGERIES = {
    "verdict": lambda look: look.update(verdict="The trial stops at look 1: a - c is rejected."),
    "ended": lambda look: look.update(ended=True),
    "final": lambda look: look.update(final=True),
    "fraction": lambda look: look.update(fraction=0.2),
    "subjects": lambda look: look.update(subjects=[90, 90]),
    "number": lambda look: look.update(number=2),
    "estimate": lambda look: look["results"][0].update(estimate=3.0),
    "tested": lambda look: look["results"][0].update(tested=False),
    "level": lambda look: look["memory"]["stage"].update(level=0.0),
    "standing": lambda look: look["memory"]["standing"].update(rejected_at=[0]),
}


@pytest.mark.parametrize("release", [None, "0.1.0"])
@pytest.mark.parametrize("name", FORGERIES)
def test_verify_notices_a_forged_look(name, release, tmp_path):
    def change(look):
        FORGERIES[name](look)
        look["versions"]["seqmixed"] = release or look["versions"]["seqmixed"]

    outside_trial().save(tmp_path / "trial.json")
    assert Trial.load(tmp_path / "trial.json").verify([{"a - c": (1, 1)}]).verified
    result = forged(tmp_path / "trial.json", tmp_path, change).verify([{"a - c": (1, 1)}])
    assert not result.verified
    assert [note.kind for note in result.notes] == [
        "verdict-differs" if name == "verdict" else "results-differ"
    ]


def test_verify_reports_a_look_that_is_refused_and_checks_the_next():
    trial = Trial(chick_plan(spending="power(12)"))
    trial.look(chicks(4))
    trial.look(chicks(6))
    result = trial.verify([chicks(4).drop(columns="weight"), chicks(6)])
    assert result.table().verified.tolist() == [False, True]
    assert not result.verified
    assert "'weight'" in result.notes[0]
