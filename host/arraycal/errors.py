"""The two ways in which arraycal declines to give a number."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix. Exit status 2."""


class NoResultError(RuntimeError):
    """The input was sound, but it gave no result to trust. Exit status 1."""


class ArgumentError(InputError):
    """Bad input that one argument mends. A command adds its own option for it to the message.

    Attributes:
        argument: The argument's name in the library, such as `sample_rate_hz`.
    """

    def __init__(self, message: str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument
