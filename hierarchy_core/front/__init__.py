"""The command line and the tools for plugin authors."""
