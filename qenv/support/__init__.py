"""Errors, files, validation, limits, threads and compiling. Nothing here knows of queues."""
