"""What Dask calls in each worker that jaxcop starts. It finds the function by its name."""

import os

_STANDARD_ERROR = 2


def dask_teardown(worker: object) -> None:
    """Silence a worker that has begun to close, since it shares the user's terminal.

    Dask turns its logs on again as the worker closes. A heartbeat that is still under way then
    fails with a traceback, though nothing is wrong.
    """
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), _STANDARD_ERROR)
