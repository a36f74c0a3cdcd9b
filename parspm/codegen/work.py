"""This is the layout of `work`, the integer array through which compiled code reaches all of its state.

Its entries are called registers, and a program's own follow the fixed ones. `values` holds the real scalars, each in a
slot, and `rows` one number for each particle in each row. `solver.kernels.stepping` has the time loop that reads them.
"""

(
    # Addresses.
    ROWS,
    VALUES,
    SUMS,
    TABLES,
    ROUTINES,
    TEAM,  # the array that the threads of `team` share
    SAMPLE_STEPS,
    SAMPLE_TIMES,
    SERIES,
    STRETCH_FIRSTS,  # of the time grid: for each stretch of equal steps, its first step, its time and the steps' length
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
    LATTICE,  # address of each node's cell while `solver.fast.lattice` is in use, else 0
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

#: The first slots of `values`, by their symbols. H is the step, and CLOCK the formulas' t. Pulses from HOLD on wait.
FIXED_VALUES = ("@time", "@h", "@interval", "@merge", "t", "@hold")
TIME, H, INTERVAL, MERGE, CLOCK, HOLD = range(len(FIXED_VALUES))

#: The first entries of the table of routines.
STEP_ROUTINE, TIDY_ROUTINE, SAMPLE_ROUTINE, PULSE_ROUTINE = range(4)

#: What a routine returns. A loop may return whether its checks held, since FAULT is 0 and DONE is 1.
#: FULL asks Python for longer rows, and SPARSE asks it to drop the particles whose mass has vanished.
FAULT, DONE, FULL, SPARSE = range(4)
