"""Plots of a result, and the HTML page that holds them. Nothing here starts MPI."""
