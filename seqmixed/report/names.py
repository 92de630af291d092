"""How a report names arms and contrasts: as the user does, or masked by letters."""

import hashlib
import itertools
import re
import string
import unicodedata
from collections.abc import Sequence

from seqmixed.model.columns import fold
from seqmixed.monitor.contrasts import Family
from seqmixed.monitor.sides import sides_of
from seqmixed.result import Array, Table

_SHORT = 2  # a label this short counts as quoted only where it stands alone


class Names:
    """The user's own names, with the control first.

    Where labels hold a sign, "low-dose - placebo" is hard to read, so ``contrasts`` says "versus".
    ``outcome`` is the plan's label for an axis, if it has one.
    """

    def __init__(self, family: Family | None = None, outcome: str = "") -> None:
        self.outcome, self.control = outcome, None
        self.contrasts: dict[str, str] = {}
        if family is None:
            return
        if family.control is not None:
            self.control = family.arms[family.control]
        signed = any(re.search("[-+–−]", arm) for arm in family.arms)
        for h, name in enumerate(family.names):
            sides = sides_of(family, h)
            spelt_out = sides and name in (
                f"{sides.first} - {sides.second}",
                f"{sides.first} - rest",
            )
            self.contrasts[name] = sides.versus() if sides and signed and spelt_out else name

    def arms(self, labels: Sequence[str]) -> dict[int, str]:
        """Each arm's position and name, in the order in which to show them."""
        return dict(sorted(enumerate(labels), key=lambda arm: arm[1] != self.control))

    def text(self, text: str, otherwise: str) -> str:
        """A formula or column name, or ``otherwise`` if it may not be shown."""
        return text

    def table(self, table: Table) -> Table:
        """A table with a row per contrast, as it may be shown."""
        return table.assign(contrast=[self.contrasts.get(name, name) for name in table["contrast"]])


class Mask(Names):
    """A letter for each arm, in an order that only ``secret`` reveals.

    After the control, arms and contrasts are shown in the letters' order, since their own would
    give them away.
    """

    def __init__(self, family: Family | None, labels: Sequence[str], secret: str) -> None:
        def lot(arm: str) -> bytes:
            return hashlib.sha256(f"{secret}{arm}".encode(errors="replace")).digest()

        super().__init__(family)
        self._labels = labels
        self.letters = dict(zip(sorted(labels, key=lot), _letters(labels), strict=False))
        self.contrasts = {} if family is None else self._contrasts(family)

    def _contrasts(self, family: Family) -> dict[str, str]:
        if family.omnibus:
            return {name: name for name in family.names}
        written = [self._write(row, family.arms) for row in family.weights]
        # The user may have given the same weights two names.
        unique = [text + " (again)" * written[:h].count(text) for h, text in enumerate(written)]
        return dict(sorted(zip(family.names, unique, strict=True), key=lambda pair: pair[1]))

    def _write(self, weights: Array, arms: Sequence[str]) -> str:
        """A contrast from its weights alone."""
        terms = [(weights[a], name) for a, name in self.arms(arms).items() if weights[a]]
        terms.sort(key=lambda term: term[0] < 0)
        others = {weight for weight, _ in terms[1:]}
        if len(terms) == len(arms) > 2 and terms[0][0] == 1 and len(others) == 1:
            return f"{terms[0][1]} - rest"
        words = []
        for weight, name in terms:
            words.append("-" if weight < 0 else "+")
            words.append(name if abs(weight) == 1 else f"{abs(weight):.4g} {name}")
        return " ".join(words).removeprefix("+ ")

    def arms(self, labels: Sequence[str]) -> dict[int, str]:
        ordered = sorted(self.letters, key=lambda label: label != self.control)
        return {list(labels).index(label): self.letters[label] for label in ordered}

    def text(self, text: str, otherwise: str) -> str:
        words = unicodedata.normalize("NFKC", text).casefold()
        for label in map(fold, self._labels):
            alone = re.search(rf"(?<![^\W_]){re.escape(label)}(?![^\W_])", words)
            if alone or (len(label) > _SHORT and label in fold(text)):
                return otherwise
        return text

    def table(self, table: Table) -> Table:
        return super().table(table).sort_values("contrast", kind="stable", ignore_index=True)


def _letters(labels: Sequence[str]) -> list[str]:
    """Names such as "Arm C", without the letters that a reader could take for a real label's."""
    taken = {word for label in labels for word in re.findall(r"[A-Z]+", label.upper())}
    single = [letter for letter in string.ascii_uppercase if letter not in taken]
    double = map("".join, itertools.product(string.ascii_uppercase[::-1], string.ascii_uppercase))
    codes = single if len(single) >= len(labels) else [c for c in double if c not in taken]
    return [f"Arm {code}" for code in codes]
