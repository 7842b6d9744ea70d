# What `make` installs from conda-forge. pip adds egr-fem and the rest; docs/install.md has the commands.
name: egr-fem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - pip
  - fenics-dolfinx=0.11.0
  - petsc=3.25.*=real*
  - mpich=5.0
  # The h5py from PyPI brings an HDF5 of its own, which clashes with that of DOLFINx.
  - h5py=3.16.*=mpi*
  - python-gmsh=4.15.2
  # gmsh's CAD kernel would otherwise bring VTK and Qt, which take over a gigabyte.
  - occt=*=novtk*
  - numba=0.68
  - numpy=2.5
  - scipy=1.18
  - matplotlib-base=3.11
