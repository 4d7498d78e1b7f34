"""Forces: (time, position, velocity) -> acceleration."""
