"""The record of what selfcal did to a Measurement Set, and of what other programs have changed since.

It is JSON, in the table keyword `SELFCAL_RECORD` of each table that stores the set.
"""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from selfcal.errors import DataError
from selfcal.io.ms_checksums import Seal, checksums, describe_files
from selfcal.io.ms_marks import (
    FORMAT_VERSION,
    KEYWORD,
    SAVED,
    WEIGHT_COLUMNS,
    check_version,
    fingerprint,
)
from selfcal.io.ms_table import MainTable

RECORD = "SELFCAL_RECORD"
_INPUTS = "SELFCAL_INPUTS"
"""In a set that has no record: as JSON, the fingerprint of each other data column at the latest apply."""


@dataclass
class Output:
    """A column that selfcal wrote.

    Attributes
    ----------
    source : str
        The column that was corrected.
    tables : list of dict, or None
        The gain tables, as `gains.lineage.reference` describes them. None if they differ among the rows.
    fields : list of int
        The fields that have corrected rows. The others are plain copies.
    edited, stale : bool
        Whether another program has since changed this column, or its source.
    reweighted : bool
        Whether the factors on its weights include those that `run` measured from the noise.
    """

    source: str
    tables: list[dict[str, Any]] | None = None
    fields: list[int] = field(default_factory=list)
    edited: bool = False
    stale: bool = False
    reweighted: bool = False


@dataclass
class Facts:
    """What all the tables of a set have in common.

    Attributes
    ----------
    outputs : dict of Output
        By column.
    latest : str or None
        The column that was calibrated last, by selfcal or another program. None if that cannot be told.
    applied : str or None
        The column whose flags and scaled weights are in FLAG and WEIGHT.
    saved : list of str
        The weight columns that are scaled, and whose originals are saved.
    rewriting : bool
        Whether a write of the weights is under way, or was cut short. The saved ones alone then count.
    in_data : list of dict
        The gain tables that DATA holds, because a corrected column was copied over it.
    lines : dict
        By FIELD:WINDOW, the channels that `run` left out of the continuum.
    lent_spectrum : bool
        Whether selfcal made WEIGHT_SPECTRUM. Unless it is among the `saved`, its original is WEIGHT's.
    """

    outputs: dict[str, Output] = field(default_factory=dict)
    latest: str | None = None
    applied: str | None = None
    saved: list[str] = field(default_factory=list)
    rewriting: bool = False
    in_data: list[dict[str, Any]] = field(default_factory=list)
    lines: dict[str, list[int]] = field(default_factory=dict)
    lent_spectrum: bool = False


class Record:
    """The `facts` of an open set, and for each of its tables the `seals` of the columns, by name.

    A set that has marked columns and no record is `inferred`: its marks alone tell what happened.
    """

    def __init__(self, data: MainTable) -> None:
        self._data, self._members = data, data.storage.members
        self._changed: dict[str, bool] = {}
        stored = [json.loads(each.getkeyword(RECORD)) for each in self._members if RECORD in each.keywordnames()]
        self.inferred = len(stored) < len(self._members) and bool(data.marked)
        if len(stored) < len(self._members):
            self.facts, self.seals = _from_marks(data)
            return
        check_version(max(each["format_version"] for each in stored), f"The record in {data.path}")
        self.seals = [{name: Seal(**seal) for name, seal in each["seals"].items()} for each in stored]
        facts = [_facts(each["facts"], data) for each in stored]
        self.facts = next((each for each in facts if each.rewriting), facts[0])
        if not self.facts.rewriting and len({(each.saved and each.applied) or None for each in facts}) > 1:
            raise DataError(
                f"The members of {data.path} were corrected apart, and their weights are scaled unlike. "
                "Give the members themselves, or first run `selfcal restore` on each."
            )

    def store(self) -> None:
        for member, seals in zip(self._members, self.seals, strict=True):
            content = {"facts": asdict(self.facts), "seals": {name: asdict(seal) for name, seal in seals.items()}}
            member.putkeyword(RECORD, json.dumps({"format_version": FORMAT_VERSION} | content))
            if _INPUTS in member.keywordnames():
                member.removekeyword(_INPUTS)
        self.inferred = False

    def is_ours(self, name: str) -> bool:
        """Whether a column is whole, and as selfcal wrote it."""
        output = self.facts.outputs.get(name)
        return output is not None and name in self._data.complete and not output.edited and not self.changed(name)

    def is_current(self, name: str, source: str) -> bool:
        """Whether a column is ours, and was made from `source` as that is now."""
        output = self.facts.outputs.get(name)
        if output is None or output.source != source or output.stale:
            return False
        return self.is_ours(name) and not self.changed(source)

    def changed(self, name: str) -> bool:
        """Whether another program has written, made or removed a column since it was sealed."""
        if name not in self._changed:
            self._changed[name] = name not in self._data.value_types or not all(
                self._is_intact(name, place) for place in range(len(self._members))
            )
        return self._changed[name]

    def was_sealed(self, name: str) -> bool:
        return all(name in seals for seals in self.seals)

    def is_untouched(self, name: str) -> bool:
        """Whether the files of a column show that nobody has written it."""
        return self.was_sealed(name) and all(
            seals[name].files == describe_files(member, name) != ""
            for member, seals in zip(self._members, self.seals, strict=True)
        )

    def looks_like(self, name: str, original: str) -> bool:
        """Whether the sampled cells of a column hold what those of `original` did when that was sealed."""
        return self.was_sealed(original) and all(
            seals[original].sample == fingerprint(member, name)
            for member, seals in zip(self._members, self.seals, strict=True)
        )

    def checksum(self, name: str) -> list[int] | None:
        """Give the checksum of a column in each table, if one was stored and still holds."""
        totals = [total for seals in self.seals if name in seals and (total := seals[name].checksum) is not None]
        return totals if len(totals) == len(self.seals) and not self.changed(name) else None

    def seal(self, name: str, checksum: list[int] | None = None) -> None:
        """Take a column as it is now."""
        for place, (member, seals) in enumerate(zip(self._members, self.seals, strict=True)):
            files, earlier = describe_files(member, name), seals.get(name, Seal())
            sample = (
                earlier.sample if earlier.files == files != "" and checksum and name not in self._data.marked else ""
            )
            seals[name] = Seal(files, sample or fingerprint(member, name), checksum[place] if checksum else None)
        self._changed[name] = False

    def _is_intact(self, name: str, place: int) -> bool:
        member, seal = self._members[place], self.seals[place].get(name)
        if seal is None:
            return False
        if seal.files and seal.files == describe_files(member, name):
            return True
        if seal.sample and seal.sample != fingerprint(member, name):
            return False
        return seal.checksum is None or seal.checksum == checksums(self._data, name)[place]


def _facts(stored: dict[str, Any], data: MainTable) -> Facts:
    """CASA's split copies the record, and leaves the columns behind."""
    facts = Facts(**stored)
    facts.outputs = {name: Output(**each) for name, each in stored["outputs"].items()}
    facts.saved = [name for name in facts.saved if SAVED + name in data.complete and name in data.value_types]
    return facts if data.marked else Facts()


def _from_marks(data: MainTable) -> tuple[Facts, list[dict[str, Seal]]]:
    """Work out a record from the marks, which know the columns by their fingerprints alone."""
    members = data.storage.members

    def marked(member: Any, name: str) -> dict[str, Any]:
        return member.getcolkeyword(name, KEYWORD) if KEYWORD in member.colkeywordnames(name) else {}

    def holds(name: str, original: str) -> bool:
        if name not in data.complete or original not in data.value_types:
            return False
        return all(
            marked(member, name).get("fingerprint") in ("", fingerprint(member, original))
            and member.iscelldefined(name, member.nrows() - 1) == member.iscelldefined(original, member.nrows() - 1)
            for member in members
        )

    written = [name for name in data.data_columns() if name in data.complete and name != "DATA"]
    written.sort(key=lambda name: marked(members[0], name).get("written", 0))
    ours = [name for name in written if holds(name, name)]
    copies = [name for name in WEIGHT_COLUMNS if SAVED + name in data.marked]
    facts = Facts(
        saved=copies if all(holds(SAVED + name, name) for name in copies) else [],
        latest=ours[-1] if ours else None,
        applied=written[-1] if written else None,
    )
    theirs = "CORRECTED_DATA" in data.value_types and "CORRECTED_DATA" not in ours
    for name in written:
        source = "CORRECTED_DATA" if theirs and name != "CORRECTED_DATA" else "DATA"
        facts.outputs[name] = Output(source, None, list(range(len(data.metadata.fields))), edited=name not in ours)
    seals = []
    for member in members:
        unmarked = dict.fromkeys(set(data.data_columns()) - data.marked, "")
        inputs = json.loads(member.getkeyword(_INPUTS)) if _INPUTS in member.keywordnames() else unmarked
        samples = (inputs if data.marked else unmarked) | dict.fromkeys(["DATA", *ours], "")
        seals.append({name: Seal(sample=sample) for name, sample in samples.items()})
    return facts, seals
