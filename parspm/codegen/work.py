"""This is the layout of `work`, the integer array through which compiled code reaches all of its state.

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
    STRETCH_FIRSTS,  # of the time grid: the first step of each stretch, its time and its length
    STRETCH_TIMES,
    STRETCH_LENGTHS,
    NODES,  # of a continuous kernel on [0, 1], and then their weights
    RAISED,  # the number, from 1, and the arguments of the Python rate that last raised
    PULSE_TIMES,  # in order, and ending with infinity
    PULSE_KINDS,  # for each of those, which of the model's pulses it is
    SCRATCH,  # SCRATCH_LENGTH reals for a kernel's small matrices
    # Sizes.
    STRIDE,  # items from one row to the next
    SPECIES,
    COLUMNS,  # of the series
    ROOM,  # the most particles for which a step is sure to fit in the rows
    CELLS,  # of the reconstruction
    EVERY,  # steps between reconstructions, or 0 to go by INTERVAL
    ARRIVALS,  # particles that stand for a density of immigrants
    POINTS,  # of a continuous kernel
    COHORTS,  # the most that a species keeps, or 0 for all
    # Progress.
    STEP,
    STRETCH,
    NEXT_SAMPLE,
    NEXT_PULSE,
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
) = range(39)

SCRATCH_LENGTH = 8192

#: The first slots of `values`, by their symbols. Pulses from the time HOLD on must wait.
FIXED_VALUES = ("@time", "@h", "@interval", "@merge", "t", "@hold")
TIME, H, INTERVAL, MERGE, CLOCK, HOLD = range(len(FIXED_VALUES))

#: The first entries of the table of routines.
STEP_ROUTINE, TIDY_ROUTINE, SAMPLE_ROUTINE, PULSE_ROUTINE = range(4)

#: What a routine returns. A loop may return whether its checks held, since FAULT is 0 and DONE is 1.
FAULT, DONE, FULL, SPARSE = range(4)
