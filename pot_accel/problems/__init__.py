"""One file for each thing that is solved: its optimality conditions, stages and value."""
