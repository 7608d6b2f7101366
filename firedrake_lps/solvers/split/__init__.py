"""The preconditioner for short time steps, which splits the pressure from the other fields."""
