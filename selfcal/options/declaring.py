"""How an option is declared, and how a function comes to take a group of them."""

from __future__ import annotations

import functools
import inspect
import os
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar

from selfcal import units
from selfcal._nesting import check_nesting
from selfcal._paths import as_path
from selfcal.errors import UsageError

Group = TypeVar("Group")
Returned = TypeVar("Returned")


@dataclass(frozen=True)
class Option:
    """One option. `kind` is its type on the command line, where `aliases` are further flags for it.

    `shown` says in words what a default of None means.
    """

    default: Any
    metavar: str
    text: str
    kind: Any = str
    shown: str = ""
    aliases: tuple[str, ...] = ()
    name: str = ""

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def flags(self) -> tuple[str, ...]:
        """A switch that is not off by default also gets a flag that turns it off."""
        two_way = self.kind is bool and self.default is not False
        return (f"{self.flag}/--no-{self.flag[2:]}" if two_way else self.flag, *self.aliases)

    def spelt(self, value: Any) -> Any:
        """Give a value that is one of the choices in `metavar`, in any letter case, as it is spelt there.

        The name of a file is given as the shell would take it.
        """
        if (
            "FILE" in self.metavar
            and isinstance(value, str | os.PathLike)
            and os.path.exists(os.path.expanduser(value))
        ):
            return as_path(value) if {"~", ".."} & set(Path(value).parts) else value
        if not isinstance(value, str) or "|" not in self.metavar:
            return value
        choices = (choice for choice in self.metavar.split("|") if len(choice) == 1 or not choice.isupper())
        return next((choice for choice in choices if choice.lower() == value.strip().lower()), value)

    @property
    def default_text(self) -> str:
        if self.shown or self.default is None or self.default is False:
            return self.shown
        return "on" if self.default is True else f"{self.default:g}" if self.kind is float else str(self.default)


def option(default: Any, metavar: str, text: str, *, kind: Any = str, shown: str = "", aliases: str = "") -> Any:
    """Declare a field of a group of options."""
    declaration = Option(default, metavar, text, kind, shown, tuple(aliases.split()))
    return field(default=default, metadata={"option": declaration})


def switch(text: str, *, default: bool | None = False, shown: str = "") -> Any:
    """Declare an option that is on or off. A default of None leaves it to the data."""
    return option(default, "", text, kind=bool, shown=shown or "automatic" * (default is None))


def declared(*groups: type) -> dict[str, Option]:
    """List the options of some groups by name. A later group's declaration replaces an earlier one's."""
    return {
        item.name: replace(item.metadata["option"], name=item.name)
        for group in groups
        for item in fields(group)
        if "option" in item.metadata
    }


def pick(group: type[Group], values: Mapping[str, Any]) -> Group:
    """Build a group from those of the values that are its own."""
    return group(**{name: values[name] for name in declared(group) if name in values})


def plain(group: Any) -> dict[str, Any]:
    """Give the values of a group as plain JSON values."""
    values = {name: getattr(group, name) for name in declared(type(group))}
    return {
        name: value if value is None or isinstance(value, int | float) else units.as_text(value)
        for name, value in values.items()
    }


def takes(*groups: type) -> Callable[[Callable[..., Returned]], Callable[..., Returned]]:
    """Let a function's ``**options`` be those of some groups: in its signature, in its help, and no others."""
    options = declared(*groups)

    def decorate(function: Callable[..., Returned]) -> Callable[..., Returned]:
        signature = inspect.signature(function)
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        known = {*options, *(each.name for each in own)}

        @functools.wraps(function)
        def checked(*arguments: Any, **values: Any) -> Returned:
            if unknown := sorted(set(values) - known):
                raise UsageError(f"There is no option {unknown[0]}. See help(selfcal.{function.__name__}).")
            for name, value in values.items():
                check_nesting(value, name)
            values |= {name: options[name].spelt(value) for name, value in values.items() if name in options}
            return function(*arguments, **values)

        added = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=each.default)
            for name, each in options.items()
        ]
        vars(checked)["__signature__"] = signature.replace(parameters=[*own, *added])
        entries = "\n".join(map(_entry, options.values()))
        checked.__doc__ = f"{inspect.getdoc(function)}\n\nOther Parameters\n----------------\n{entries}\n"
        return checked

    return decorate


def _entry(each: Option) -> str:
    text = each.text + (f" By default {each.shown}." if each.shown else "")
    return f"{each.name} : {each.metavar or 'bool'}\n" + textwrap.indent(textwrap.fill(text, 100), "    ")


def first_given(options: Any, names: Collection[str]) -> str:
    """Give the flag of the first among some options that is not at its default, or nothing."""
    for name, each in declared(type(options)).items():
        value = getattr(options, name) if name in names else each.default
        if value is not None if each.default is None else value != each.default:
            return each.flag
    return ""
