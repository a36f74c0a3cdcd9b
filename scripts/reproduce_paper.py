"""Reproduce every table and figure of Carrillo, Gwiazda and Ulikowska at full size. Takes about a minute."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import parspm
from parspm.measures import fixed_location

LADDERS = {
    "none": "example1-ladder",
    "fixed-location": "example1-fixed-location",
    "equal-mass": "example1-equal-mass",
}


def snapshots(t_end: float) -> dict[str, float]:
    return {"start": 0, "stop": t_end, "count": 101}


class Paper:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def run(self, job, name, overrides=None):
        return parspm.run(job, self.folder / f"{name}.h5", overrides=overrides, progress=True)

    def draw(self, name, panels, columns, paint):
        """A figure with one panel for each item, which `paint(ax, item)` fills."""
        rows = -(-len(panels) // columns)
        figure = Figure(figsize=(5.2 * columns, 3.6 * rows), layout="constrained")
        for ax, item in zip(np.ravel(figure.subplots(rows, columns)), panels, strict=True):
            paint(ax, item)
        figure.savefig(self.folder / f"{name}.png", dpi=110)

    def tables(self) -> float:
        """Tables 1 and 2. Returns the largest relative difference from the printed errors."""
        printed = pd.read_csv(Path(__file__).parent.parent / "tests" / "reference" / "example1-tables.csv")
        table, worst = printed[["dt"]].copy(), 0.0
        for method, job in LADDERS.items():
            ladder = self.run(job, job).table()
            table[method], table[f"{method} order"] = ladder["error"], ladder["order"]
            worst = max(worst, np.abs(ladder["error"].to_numpy() / printed[method].to_numpy() - 1).max())
        table.to_csv(self.folder / "tables-1-and-2.csv", index=False)
        print(table.to_string(index=False, float_format="{:.5g}".format, na_rep="-"))
        return worst

    def example2(self):
        settings = {"solver.dt": 0.1, "solver.particles": 1000, "output.times": snapshots(10000)}
        histories = self.run("example2-scan", "example2", settings | {"sweep.A": [0.5, 1.5, 2.5]})
        self.draw("figure-1", range(3), 3, lambda ax, row: parspm.plot(histories, "heatmap", ax=ax, row=row))
        parspm.plot(self.run("example2-scan", "example2-scan"), output=self.folder / "figure-2.png")

    def example3(self):
        def paint(ax, snapshot):
            time, measure = snapshot
            shown = fixed_location(measure, 70)
            ax.vlines(shown.positions, 0, shown.masses / shown.mass, linewidth=2.5)
            ax.set(title=f"t = {time:g}", xlim=(0, 1), ylim=(0, None), xlabel="size", ylabel="share of the mass")

        self.draw("figure-3", list(self.run("example3", "example3").snapshots().items()), 3, paint)

    def example4(self):
        def paint(ax, parent):
            """One Euler step from a single parent shows its offspring."""
            overrides = {"sweep": None, "model.births[1].points": 40, "solver.t_end": 0.025, "solver.reconstruct": None}
            overrides["model.initial"] = {"positions": [parent], "masses": [1]}
            measure = parspm.run("example4-sweep", overrides=overrides).measure()
            born = measure.positions != parent
            ax.vlines(measure.positions[born], 0, measure.masses[born] / measure.masses[born].sum(), linewidth=2.5)
            ax.set(title=f"parent at {parent}", xlim=(0, 1), ylim=(0, None), xlabel="trait", ylabel="share of mutants")

        self.draw("figure-4", (0.15, 0.5, 0.99), 3, paint)
        histories = self.run("example4-sweep", "example4", {"output.times": snapshots(2000)})
        self.draw("figure-5", range(4), 2, lambda ax, row: parspm.plot(histories, "heatmap", ax=ax, row=row))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("paper"), help="for the results (default: paper)")
    paper = Paper(parser.parse_args().folder)
    paper.folder.mkdir(parents=True, exist_ok=True)
    worst = paper.tables()
    paper.example2()
    paper.example3()
    paper.example4()
    print(f"all 33 errors are within {worst:.1e} of the printed ones; the figures are in {paper.folder}")
    return int(not worst <= 1e-4)


if __name__ == "__main__":
    raise SystemExit(main())
