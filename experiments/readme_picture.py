"""The README's picture, of the synthetic bank: python -m experiments.readme_picture"""

from pathlib import Path

from matplotlib.figure import Figure

import jaxrisk

if __name__ == "__main__":
    bank = jaxrisk.example("bank")
    figure = Figure(figsize=(12.5, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.6, 1))
    jaxrisk.plot_network(bank, ax=left)
    jaxrisk.plot_exceedance(jaxrisk.aggregate(bank), ax=right)
    figure.savefig(Path(__file__).parents[1] / "docs" / "bank.png", dpi=110)
