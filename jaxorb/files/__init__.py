"""Reading text and writing files safely; shared by every reader and writer."""
