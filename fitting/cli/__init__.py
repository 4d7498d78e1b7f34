"""The jaxorb command: one thin file per subcommand."""
