"""From observations and an orbit, with the choices of a scenario, to a problem; and its revisions."""
