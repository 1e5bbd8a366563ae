"""Imports optional packages."""

from importlib import import_module
from typing import Any

from qpinn.errors import InputError

_EXTRAS = {"distributed": "dask", "qiskit_aer": "qiskit", "qiskit_ibm_runtime": "devices", "pyarrow": "parquet"}


def extra(module: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        package = module.split(".")[0]
        raise InputError(
            f"This needs {package}, which is not installed. In qpinn's source folder, run: "
            f'pip install ".[{_EXTRAS.get(package, package)}]"'
        ) from None
