# All that Firedrake is built on, from conda-forge and without root. Firedrake itself comes from PyPI afterwards:
# ./install.sh does both, and docs/installation.md has the commands for an environment of your own.
name: firedrake-lps
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - slepc4py=3.26
  - openmpi
  - mpi4py=4.1.2 # these three as in install/constraints.txt, or pip would replace them
  - numpy=2.4.6
  - scipy=1.17.1
  - cython
  - pip
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - gcc=14 # 15 and 16 get some of Firedrake's kernels wrong; see docs/installation.md
  - pkg-config
  # Gmsh's wheel loads these, even without a window.
  - libglu
  - libgl
  - xorg-libxcursor
  - xorg-libxft
  - xorg-libxinerama
  - xorg-libxrender
variables:
  # PyOP2 passes no flags to a compiler that it does not know by name, and mpicc would call it by conda's long one.
  OMPI_CC: gcc
  OMPI_CXX: g++
  # Open MPI 5's default warns of unreachable interfaces on a host that has both IPv4 and IPv6.
  OMPI_MCA_reachable: weighted
