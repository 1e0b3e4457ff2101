"""Distributed linear algebra: the only room that imports mpi4py, petsc4py or slepc4py."""
