"""Write docs/api.md from the public names and their docstrings: `python -m tests.manual.api`."""

import inspect
import re
from importlib import import_module

from selfcal.synthesis.stored import StoredImage
from selfcal.tasks.closures import ClosureTracks
from selfcal.tasks.diagnosis import Diagnosis
from selfcal.tasks.fit import ModelFit
from tests.manual import options

PAGE = options.PAGE.with_name("api.md")
PACKAGES = (
    "selfcal",
    "selfcal.report",
    "selfcal.phase",
    "selfcal.simulate",
    "selfcal.loop",
    "selfcal.synthesis",
    "selfcal.ambiguity",
    "selfcal.ambiguity.network",
    "selfcal.lattice",
    "selfcal.graph",
    "imaging",
)
RESULTS = (Diagnosis, ClosureTracks, ModelFit, StoredImage)
CONSTANTS = {"__version__": "The version of selfcal.", "PROBLEMS": "The keywords of each named problem."}
HEAD = """\
# Python API

`help()` on any name gives its full description. `...` stands for optional arguments, which for the tasks are their
[options](options.md). [The tutorial](scripting.md) shows the main calls at work.

This page is written by `python -m tests.manual.api`.
"""


def call(name, function):
    """Show the arguments that must be given."""
    parameters = inspect.signature(function).parameters.values()
    needed = [
        each.name + "=" * (each.kind is each.KEYWORD_ONLY)
        for each in parameters
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    return f"{name}({', '.join(needed + ['...'] * (len(needed) < len(parameters)))})"


def members(kind):
    """List the public fields, properties and methods that our own classes declare."""
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] in PACKAGES]
    names = (name for base in ours for name in (*inspect.get_annotations(base), *vars(base)))
    return sorted({name for name in (*names, *getattr(kind, "__members__", ())) if not name.startswith("_")})


def row(name, value):
    paragraph = " ".join((inspect.getdoc(value) or "").partition("\n\n")[0].split())
    text = re.split(r"(?<=\.) (?=[A-Z`])", paragraph)[0].replace("``", "`")
    if inspect.isclass(value):
        if names := members(value):
            text += f" It has {', '.join(f'`{each}`' for each in names)}."
    elif callable(value):
        name = call(name, value)
    else:
        text = CONSTANTS[name]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (f"`{name}`", text)) + " |\n"


def table(title, values):
    rows = (row(name, value) for name, value in values if not inspect.ismodule(value))
    return f"\n## {title}\n\n| Name | Purpose |\n|---|---|\n{''.join(rows)}"


def page():
    modules = map(import_module, PACKAGES)
    first, *rest = (
        table(each.__name__, [(name, getattr(each, name)) for name in sorted(each.__all__, key=str.swapcase)])
        for each in modules
    )
    results = table("What minima, closures, fit and read_image return", [(each.__name__, each) for each in RESULTS])
    return HEAD + first + results + "".join(rest)


if __name__ == "__main__":
    PAGE.write_text(page())
