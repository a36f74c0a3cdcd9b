"""The layout of `work`, the integer array through which compiled code reaches all of its state.

A program's own registers follow the fixed ones. `values` holds the real scalars, and `rows` one
number for each particle in each row.
"""

(
    # Addresses.
    ROWS,
    VALUES,
    SUMS,
    TABLES,
    ROUTINES,
    TEAM,
    SAMPLE_STEPS,
    SAMPLE_TIMES,
    SERIES,
    # Sizes.
    STRIDE,  # items from one row to the next
    SPECIES,
    COLUMNS,  # of the series
    ROOM,  # the most particles for which a step is sure to fit in the rows
    CELLS,  # of the reconstruction
    EVERY,  # steps between reconstructions, or 0 to go by INTERVAL
    ARRIVALS,  # particles that stand for a density of immigrants
    # Progress.
    STEP,
    NEXT_SAMPLE,
    DUE,  # whether this step ends with a reconstruction
    SITE,  # the check that failed
    LATTICE,  # address of each node's cell while positions are pinned to a lattice, else 0
    # The interaction being summed.
    TARGETS,
    RESULTS,
    SOURCES,
    SOURCE_MASSES,
    SOURCE_COUNT,
    # Each species' particle count starts here.
    COUNTS,
) = range(27)

#: The first slots of `values`, by their symbols.
FIXED_VALUES = ("@time", "@h", "@dt", "@interval", "@merge", "t")
TIME, H, DT, INTERVAL, MERGE, CLOCK = range(len(FIXED_VALUES))

#: The first entries of the table of routines.
STEP_ROUTINE, TIDY_ROUTINE, SAMPLE_ROUTINE = range(3)

#: What a routine returns. An exception in compiled code comes back as 0, so that means a fault.
FAULT, DONE, FULL, SPARSE = range(4)
