"""From files and settings to observations, a first orbit, a spacecraft and parameters."""
