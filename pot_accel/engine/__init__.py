"""The one loop that runs any method on any problem: annealing, stopping and the final check."""
