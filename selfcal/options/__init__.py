"""Every option, declared once for the Python API, the command line and the manual. Nothing heavy is imported here.

A group of options is a frozen dataclass whose fields are made by `option`. The code that uses a group subclasses it to
check and parse the values.
"""
