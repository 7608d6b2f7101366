"""Time schemes and the stepper."""
