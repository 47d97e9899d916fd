"""How a spectral cube is made."""

from dataclasses import dataclass
from typing import Any

from selfcal.options.declaring import option, switch


@dataclass(frozen=True, kw_only=True)
class Cubes:
    cube: bool = switch("Also write cube.fits: an image of each channel, less the continuum model.")
    cube_channels: Any = option(None, "CHANNELS", "The cube's channels, written as for --spw.", shown="all selected")
    cube_bin: int = option(1, "N", "Channels in each plane of the cube.", kind=int)
    rest_frequency: Any = option(
        None, "FREQUENCIES", "For the cube's velocities, such as 1420.406MHz. Each cube takes the nearest of several."
    )
    cube_frame: str = option("auto", "auto|lsrk|bary|topo", "The cube's spectral frame; auto is lsrk where it can be.")


@dataclass(frozen=True, kw_only=True)
class CubesAlone:
    """What `run` has among the options of its loop, and `image` only for a cube."""

    lines: Any = option("auto", "auto|none|0:5~9", "With --cube: channels to leave out of the continuum.")
    memory: Any = option(None, "SIZE", "With --cube: for visibilities and planes, beside the program.", shown="2GB")
