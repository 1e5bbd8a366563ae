"""The number of threads to use, and the sizes above which input is refused at once. Each is well above real use."""

import os

THREADS = min(os.cpu_count() or 1, 4)

MAX_FILE_BYTES = 1_000_000_000
MAX_INPUTS = 201
"""The most inputs that a problem may have: two hundred variables, and time."""
MAX_PRODUCT_INPUTS = 32
"""The most inputs of a model that is trained or compiled as a sum of products."""
MAX_UNKNOWNS = 64
MAX_RANK = 1024
MAX_MARCH_BYTES = 2_000_000_000
MAX_DEGREE = 1000
MAX_TRAINED_PARAMETERS = 6000
MAX_FORMULA_LENGTH = 20_000
MAX_SUMMED_TERMS = 25_000
MAX_FORMULA_NESTING = 50
MAX_EXPONENT = 1000
MAX_SIMULATED_QUBITS = 24
MAX_VARIATIONAL_QUBITS = 12
MAX_RUNS = 10_000
MAX_PATHS = 1_000_000
MAX_DERIVATIVE_ORDER = 6
MAX_GATES = 5_000_000
MAX_CONTRACTED_REGISTERS = 5
MAX_REGIMES = 12

# The limits of the web app.
MAX_UPLOAD_BYTES = 200_000_000
MAX_UPLOADS = 50
MAX_FORM_BYTES = 2_000_000
MAX_RUNNING_SOLVES = 2
MAX_WAITING_SOLVES = 8
