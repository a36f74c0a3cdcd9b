"""A model as equations in finitely many unknowns, in one of three ways: `renewal`, `atoms` or `galerkin`.

balance: a discretised model's gains less its losses, which vanish at a stationary state (see `balance`).
followed parameter: the one along which states are continued. A point holds the unknowns, and last that parameter.
scalars: the unknowns that are environment variables or integrals. The inputs are those and the parameters.
amounts: a species' own unknowns, which are birth rates or masses. A part is a set of species and variables.
observable: an integral or a field. A field is a sum over individuals that varies with the state of whoever feels it:
    an interaction, by a kernel of that state and the partner's, or a hierarchy, over all who are larger or smaller.
threshold: a test on an individual's state that transfers it. Its level is the state at which the test comes true.
newcomer: whoever joins a species by birth, transfer or immigration.
slope: a partial derivative. panel: an interval of states or ages on which a function is one polynomial.
landmarks: states that crowd where a formula varies quickly, so that no narrow feature of it is stepped over.
"""
