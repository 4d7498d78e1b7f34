"""From a trajectory to a predicted observation."""
