"""From UFL expressions to C loops over patches. It knows nothing of forms, models or solvers."""
