"""From files and settings to a problem: the choices that an expert would make."""
