"""What needs no MPI: reduced models, results, options, convergence records, exceptions."""
