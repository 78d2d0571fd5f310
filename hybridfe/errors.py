"""The error and the warning that users can catch."""


class InputError(ValueError):
    """Input that hybridfe cannot use. Raised on every rank, with the cause and the remedy."""


class SingularError(InputError):
    """The discrete operator has no inverse."""


class NewtonError(InputError):
    """The nonlinear Galerkin equations were not solved."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "Newton's method for the finite element part did not converge, or met NaN: "
            "check the data, and give u a first guess nearer to the solution"
        )


class ConvergenceWarning(UserWarning):
    """A solve ended above its tolerance, and returned the best solution that it saw."""
