"""The two real pairs of RINEX files, and altered copies of them."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

#: The folder, the rover, the base, the orbits, and the base's surveyed position.
PAIRS = {
    "3 km": ("rtklib_3km", "07590920.05o", "30400920.05o", "07590920.05n", (-3978241.958, 3382840.234, 3649900.853)),
    "5 km": ("cssrlib_5km", "SEPT078M1.21O", "3034078M1.21O", "SEPT078M.21P", (-3959400.631, 3385704.533, 3667523.111)),
}
#: The rover of the 5 km pair.
SURVEYED = np.array([-3962108.673, 3381309.574, 3668678.638])


@dataclass(frozen=True)
class Pair:
    rover: Path
    base: Path
    navigation: Path
    marker: tuple

    @staticmethod
    def unpacked(real, name):
        folder, *files, marker = PAIRS[name]
        folder = real(f"gnss/{folder}")
        return Pair(*(folder / file for file in files), marker)

    @property
    def arguments(self):
        return [str(self.rover), str(self.base), str(self.navigation), "--base=" + ",".join(map(str, self.marker))]

    def altered(self, change, epochs=slice(None)):
        """Keep some epochs of a RINEX 3 rover, with each phase and code as ``change(epoch, satellite, type, value)``.

        None blanks the value.
        """
        header, body = self.rover.read_text().split("END OF HEADER")
        types = "".join(line[:60] for line in header.splitlines() if "OBS TYPES" in line)
        types = {system: names.split() for system, names in re.findall(r"([A-Z]) +\d+((?: +[CLDS]\d\w)+)", types)}
        text = header + "END OF HEADER\n"
        for epoch, lines in list(enumerate(body.split("> ")[1:]))[epochs]:
            first, *records = lines.splitlines()
            text += f"> {first}\n"
            for record in records:
                text += record[:3]
                for i, name in enumerate(types[record[0]]):
                    cell = record[3 + 16 * i : 19 + 16 * i].ljust(16)
                    if name[0] in "CL" and cell[:14].strip():
                        value = change(epoch, record[:3], name, float(cell[:14]))
                        cell = " " * 16 if value is None else f"{value:14.3f}{cell[14:]}"
                    text += cell
                text += "\n"
        path = self.rover.with_name("altered.rnx")
        path.write_text(text)
        return replace(self, rover=path)
