"""What an estimate depends on, and how well it is or could be known."""
