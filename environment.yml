# selfcal with Measurement Sets where pip has no python-casacore, as on macOS and Arm.
# In a checkout: micromamba create -f environment.yml, or conda env create -f environment.yml
name: selfcal
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - python-casacore>=3.7.1
  - lazy-loader>=0.4
  - pyerfa>=2.0.1.3
  # pip would have to compile these two on some platforms.
  - ducc0>=0.35
  - numba>=0.60
  - pip
  - pip:
      - .
