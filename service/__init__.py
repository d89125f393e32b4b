"""The HTTP service and the command line. Its modules are internal."""
