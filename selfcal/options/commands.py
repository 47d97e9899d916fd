"""The groups of options that each command, and the function of its name, takes."""

from selfcal.options.beams import Beams
from selfcal.options.cubes import Cubes, CubesAlone
from selfcal.options.data import Correcting, EarlierTables, Reading, ReadingCalibrated, Replacing, Selection
from selfcal.options.images import Imaging, KnownAngle, Stokes
from selfcal.options.loop import Looping
from selfcal.options.solving import Choosing, Closures, Model, Solving

RUN = (Looping, Imaging, KnownAngle, Cubes, Beams, EarlierTables, Selection, Reading, Replacing)
SOLVE = (Model, Solving, Choosing, EarlierTables, Selection, Reading, Replacing)
MINIMA = (Model, Solving, EarlierTables, Selection, Reading, Replacing)
CLOSURES = (Closures, Selection, Reading, Replacing)
IMAGE = (Imaging, Stokes, Cubes, CubesAlone, Beams, EarlierTables, Selection, ReadingCalibrated, Replacing)
APPLY = (Correcting, EarlierTables, Selection, Reading, Replacing)
