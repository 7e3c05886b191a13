"""The failures that users are expected to meet. Each message names the cause and the cure."""


class InputError(ValueError):
    """A file, key or argument is wrong, and nothing has started. The command exits with 2."""


class RunError(RuntimeError):
    """The experiment could not go on. The command exits with 1."""


class LockError(RunError):
    """A clock or antenna loop did not lock. The message names the node and the loop."""
