"""The error and the warning that users can catch."""


class InputError(ValueError):
    """Input that hybridfe cannot use. Raised on every rank, with the cause and the remedy."""


class SingularError(InputError):
    """The discrete operator has no inverse."""


class ConvergenceWarning(UserWarning):
    """A solve ended above its tolerance, and returned the best solution that it saw."""
