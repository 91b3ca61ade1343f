import shutil

import pytest


def program(*names):
    """Return the path of the first of these programs that is installed."""
    found = next(filter(None, map(shutil.which, names)), None)
    return found or pytest.skip(
        f"{names[0]} is not installed; `sh deploy/need.sh {names[0]}` gets it"
    )
