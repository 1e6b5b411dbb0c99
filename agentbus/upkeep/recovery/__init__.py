"""Find what crashed processes have left behind, and repair it."""
