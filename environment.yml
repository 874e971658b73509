# subdiffx on upstream's DOLFINx. After `conda env create -f environment.yml` and
# `conda activate subdiffx`, run `pip install --no-deps .`: plain pip would add a second DOLFINx.
name: subdiffx
channels: [conda-forge]
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py>=3.24
  - mpich
  - c-compiler
  - h5py
  - matplotlib-base
  - meshio>=5.3.5,<6
  - numpy>=2
  - pillow
  - psutil
  - pydantic>=2.8
  - python-calamine
  - rich
  - scipy
  - tabulate
  - threadpoolctl
  - tomli-w
  - pip
  - pip:
      - pymittagleffler
