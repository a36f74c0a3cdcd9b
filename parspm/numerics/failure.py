"""The error by which every numerical method gives up."""


class Unsolved(Exception):
    """Equations could not be evaluated or solved. The text says why, as a clause that a caller can quote."""
