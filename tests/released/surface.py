"""List the public names with their arguments, and the commands with their flags. Run as a module, it records them."""

import inspect
import json
from importlib import import_module
from pathlib import Path

import typer

from selfcal.cli import COMMANDS

RECORD = Path(__file__).with_name("surface.json")


def surface():
    found = {}
    for name in ("selfcal", "selfcal.ambiguity.network", "imaging"):
        _add(found, import_module(name))
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command()(import_module(f"selfcal.cli.{name}").command)
        flags = (flag for each in typer.main.get_command(app).params for flag in each.opts if flag.startswith("-"))
        found[f"selfcal {name}"] = {"named": " ".join(sorted(flags)), "ordered": ""}
    return found


def _add(found, module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            _add(found, value)
        elif inspect.isclass(value):
            members = {*dir(value), *getattr(value, "__dataclass_fields__", ())}
            inherited = {*dir(int), *dir(Exception), *dir(tuple)} - set(vars(value))
            own = sorted(member for member in members - inherited if not member.startswith("_"))
            found[path] = {"named": " ".join(own), "ordered": ""}
            methods = {member: getattr(value, member, None) for member in own}
            found |= {f"{path}.{key}": _arguments(each) for key, each in methods.items() if inspect.isfunction(each)}
        else:
            found[path] = _arguments(value) if callable(value) else {"named": "", "ordered": ""}


def _arguments(function):
    arguments = inspect.signature(function).parameters.values()
    return {
        "named": " ".join(sorted(each.name for each in arguments if each.kind is each.KEYWORD_ONLY)),
        "ordered": " ".join(each.name for each in arguments if each.kind is each.POSITIONAL_OR_KEYWORD),
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(surface().items()))
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
