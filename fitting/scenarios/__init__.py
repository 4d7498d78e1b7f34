"""One module for each kind of work, with every choice that an expert would make for it."""
