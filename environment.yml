# conda env create -f environment.yml && conda activate hybridfe && pip install --no-deps .
name: hybridfe
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - slepc4py
  - mpich
  - c-compiler
  - pytorch>=2.6
  - python-gmsh>=4.13
  - numpy>=2
  - scipy>=1.13
  - h5py
  - meshio>=5.3.5
  - matplotlib-base>=3.8
  - pyvista>=0.45
  - vtk-base>=9.4
  - threadpoolctl>=3.1
  - tqdm
  - pip
