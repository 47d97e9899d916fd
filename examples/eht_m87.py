"""Image M87* from the Event Horizon Telescope's public data of 2017 (release 2019-D01-01).

    python examples/eht_m87.py SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits m87

The stations' phases are arbitrary. All that is assumed is a positive sky, with 0.6 Jy within 100 microarcseconds.
"""

import sys

import selfcal

if __name__ == "__main__":
    data, out = sys.argv[1:]
    print(selfcal.run(data, out, extent="100uas", flux="0.6Jy").summary["verdict"])
