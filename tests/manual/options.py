"""Write docs/options.md from the declarations of the options: `python -m tests.manual.options`."""

from importlib import import_module
from pathlib import Path

import typer

from selfcal import cli
from selfcal.options.commands import APPLY, CLOSURES, IMAGE, MINIMA, RUN, SOLVE
from selfcal.options.declaring import declared
from selfcal.options.fitting import FIT

PAGE = Path(__file__).resolve().parents[2] / "docs" / "options.md"
COMMANDS = {
    "run": RUN,
    "solve": SOLVE,
    "image": IMAGE,
    "apply": APPLY,
    "minima": MINIMA,
    "closures": CLOSURES,
    "fit": FIT,
}
EVERYWHERE = ("--json", "--help")
HEAD = """\
# Options

In Python each is a keyword of the same name, with `_` for `-`, and quantities may be astropy's. Units and names are
read in any letter case. Every command also takes `--json`, `--quiet`, `--debug` and `--help`.

This page is written by `python -m tests.manual.options`.
"""


def command_of(name):
    app = typer.Typer(add_completion=False)
    app.command()(import_module(f"selfcal.cli.{name}").command)
    return typer.main.get_command(app)


def rows(name):
    """Give the usage, default and meaning of a command's declared options, and then of those that it adds itself."""
    shared = declared(*COMMANDS.get(name, ())).values()
    for option in shared:
        yield " ".join(filter(None, [", ".join(option.flags), option.metavar])), option.default_text, option.text
    known = {*EVERYWHERE, *(flag.partition("/")[0] for option in shared for flag in option.flags)}
    for option in command_of(name).params:
        if option.param_type_name == "option" and not option.hidden and known.isdisjoint(option.opts):
            default = option.show_default if isinstance(option.show_default, str) else option.default
            default = "required" if option.required else "" if default is None or default is False else str(default)
            text, _, stated = (option.help or "").partition("  [default: ")
            flags = "/".join([", ".join(option.opts), *option.secondary_opts])
            yield " ".join(filter(None, [flags, option.metavar])), stated.removesuffix("]") or default, text


def page():
    users = {}
    for command in cli.COMMANDS:
        for row in rows(command):
            users.setdefault(row, []).append(f"`{command}`")
    sections = {}
    for (usage, *rest), commands in users.items():
        cells = (cell.replace("|", r"\|") for cell in (f"`{usage}`", *rest))
        sections.setdefault(", ".join(commands), []).append(f"| {' | '.join(cells)} |\n")
    table = "| Option | Default | Meaning |\n|---|---|---|\n"
    return HEAD + "".join(f"\n## For {commands}\n\n{table}{''.join(lines)}" for commands, lines in sections.items())


if __name__ == "__main__":
    PAGE.write_text(page())
