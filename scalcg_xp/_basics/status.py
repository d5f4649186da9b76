"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why a run ended. Only the first two are successes."""

    CONVERGED = 0
    FTOL = 1
    MAXITER = 2
    MAXFEV = 3
    MAXTIME = 4
    CALLBACK = 5
    STALLED = 6
    NOT_FINITE = 7
    UNBOUNDED = 8
    BAD_GRADIENT = 9


SUCCESSES = (Status.CONVERGED, Status.FTOL)
