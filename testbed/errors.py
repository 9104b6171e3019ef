"""The two ways that a command fails. The message is all that the user sees: it names the cause and the mend."""


class InputError(ValueError):
    """Bad input: a config, an option or a file. Exit status 2."""


class RunError(RuntimeError):
    """A failure while running. Exit status 1."""
