"""Write docs/options.md from the declarations of the options: `python -m tests.manual.options`."""

from pathlib import Path

from selfcal.options.commands import APPLY, IMAGE, RUN, SOLVE
from selfcal.options.declaring import declared

PAGE = Path(__file__).resolve().parents[2] / "docs" / "options.md"
COMMANDS = {"run": RUN, "solve": SOLVE, "image": IMAGE, "apply": APPLY}
HEAD = """\
# Options

In Python each is a keyword of the same name, with `_` for `-`, and quantities may be astropy's. Units and names are
read in any letter case. `selfcal COMMAND --help` also lists the commands that are not here.

This page is written by `python -m tests.manual.options`.
"""


def page():
    users = {}
    for command, groups in COMMANDS.items():
        for option in declared(*groups).values():
            users.setdefault(option, []).append(f"`{command}`")
    sections = {}
    for option, commands in users.items():
        usage = " ".join(filter(None, [", ".join(option.flags), option.metavar]))
        cells = (cell.replace("|", r"\|") for cell in (f"`{usage}`", option.default_text, option.text))
        sections.setdefault(", ".join(commands), []).append(f"| {' | '.join(cells)} |\n")
    table = "| Option | Default | Meaning |\n|---|---|---|\n"
    return HEAD + "".join(f"\n## For {commands}\n\n{table}{''.join(rows)}" for commands, rows in sections.items())


if __name__ == "__main__":
    PAGE.write_text(page())
