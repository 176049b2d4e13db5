"""How large an input may be. docs/limits.md gives the same numbers, and those that an algorithm sets itself.

Each is far above what users bring, and is there so that a wrong file is refused before it fills the memory.
"""

TOML_BYTES = 2**28  # A model, a fit, statements or a network. Ten million numbers in full take 200 MB.
TABLE_BYTES = 2**30
WORKBOOK_BYTES = 2**31  # Unpacked. A full sheet of 30 columns takes about 1.3 GB.
WORKBOOK_MEMORY = 2**33
WORKBOOK_SECONDS = 120  # And as many again for each 4 MiB of the file.
TABLE_CELLS = 10**8  # Rows times columns, with the empty ones.

# Each level takes Python two of its 1,000 frames, so that no deeper file could ever be read.
NESTING = 500
KEY_PARTS = 1000  # The time and memory that tomllib takes grow as the square of this.
CAUSES = 10**5
CELLS = 10**5
COVERS = 10**3
MATRIX_CELLS = 10**3  # Under a copula that is sampled.
STATES = 2**20  # The elimination has room for no more, even on the smallest grid.
NETWORK_ENTRIES = 10**7  # Of an imported network: its probabilities, and the states that name its rows.
LIST_ENTRIES = 10**8  # Atoms, and the probabilities of a `table`.
COUNT = 2**53  # Up to here a float holds every whole number.
COVARIANCE_PATHS = 10**4  # It is held as two full matrices, of 800 MB each at this size.

FORMULA_TERMS = 10**5  # Before those that are alike are merged.
COEFFICIENTS = 10**5

SIMULATED_YEARS = 10**11
SIMULATED_LOSSES = 10**12
REPLICATES = 10**6
