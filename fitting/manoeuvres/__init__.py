"""Finding the burns and steps that the data show and the model lacks."""
