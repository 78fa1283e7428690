"""The errors that a user can mend. The command line prints them without a traceback."""


class InputError(ValueError):
    """A file, array or setting can't be used. The message names the cause and the cure."""


class TrainingError(RuntimeError):
    """The fit diverged. The message names the term that did, and what to try."""
