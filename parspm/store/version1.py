"""Read format version 1, in which every job had the same five tables, and no record named its release."""

from collections.abc import Mapping
from typing import Any

from parspm.job.layout import Layout, Table
from parspm.store.records import Codec

RELEASE_OF_VERSION_1 = "0.1.0"
_STATES = ["stationary", "exponential", "periodic", "extinct", "unsettled"]
_PARTICLES = ("position", "mass")


class Version1Codec(Codec):
    only_release = RELEASE_OF_VERSION_1

    def _layout_checksum(self) -> int:
        return 0  # in version 1, a header's checksum did not depend on the layout


def read_layout(stored: Mapping[str, Any]) -> Layout:
    scalars, ladder, species = stored["scalars"], stored["ladder"], len(stored["species"])
    compared = ["error", "order", *(f"{name}_extrapolated" for name in ladder["results"])] if ladder else []
    return Layout(
        scalars=scalars,
        integers=stored["integers"],
        labels={"state": _STATES} if "state" in stored["integers"] else {},
        converging=ladder["results"] if ladder else [],
        tables=[
            Table("final", _PARTICLES, species),
            Table("snapshots", _PARTICLES, species * len(stored["times"])),
            Table("series", stored["series"]),
            Table("peaks", _PARTICLES, species, "stationary_peaks"),
            Table("species", ("low", "high", "atomic")),
        ],
        species=stored["species"],
        times=stored["times"],
        ladder=ladder,
        compared=[name for name in compared if name not in scalars],
    )
