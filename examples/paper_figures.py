"""Redraw the four figures of Álvarez and Birgin (2023), and check their Table 2.

The paper is "A first-order regularized approach to the order-value optimization
problem". The figures show its algorithm, run as published. The table adds skovo's
default search. Saves paper_figure_1.png to paper_figure_4.png in the current folder,
and needs matplotlib.
"""

import matplotlib.pyplot as plt
import numpy as np
from benchmarks.published import DELTA, STARTS, TABLE

from skovo import OVORegressor, outlier_path
from skovo.datasets import load_serology

COUNTS = range(1, 11)
AGES = np.linspace(0, 70, 300)[:, None]


def load(disease, contaminated=True):
    return load_serology(disease, contaminated=contaminated, return_X_y=True)


def published_run(disease, count):
    return OVORegressor(
        "farrington",
        count,
        DELTA,
        method="first-order",
        p0=STARTS[disease],
        n_starts=1,
        refit=False,
    ).fit(*load(disease))


def print_table(fits):
    print("Order values with o outliers: Table 2, and skovo's two ways to get them\n")
    print("disease   o    Table 2  published run     gap  default search  / Table 2")
    for disease in STARTS:
        printed = [row["paper"] for row in TABLE if row["disease"] == disease]
        # One search serves all ten counts.
        path = outlier_path(OVORegressor("farrington"), *load(disease), COUNTS)
        for count, paper, best in zip(COUNTS, printed, path.order_values, strict=True):
            ours = fits[disease][count].order_value_
            print(
                f"{disease:8}{count:3}{paper:11.3e}{ours:15.3e}{ours / paper - 1:+8.2%}"
                f"{best:16.3e}{best / paper:11.2f}"
            )


def panels(rows, columns, title):
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(4 * columns + 1, 3 * rows + 0.7),
        sharex=True,
        sharey=True,
        layout="constrained",
    )
    figure.suptitle(title)
    figure.supxlabel("age (years)", fontsize="medium")
    figure.supylabel("proportion seropositive", fontsize="medium")
    return figure, axes


def draw_data(ax, disease, contaminated=True):
    ax.plot(*load(disease, contaminated), "o", color="0.25", ms=4, zorder=3)
    ax.set(title=disease, ylim=(0, 1.05))


def draw_curves(ax, fits, counts):
    for count in counts:
        curve = fits[count].predict(AGES)
        # The shift gives 4, 5 and 6 the three colours that differ most.
        ax.plot(AGES, curve, color=f"C{(count - 4) % 10}", lw=1.2, label=f"o = {count}")


def data_figure(title, contaminated):
    figure, axes = panels(1, 3, title)
    for ax, disease in zip(axes, STARTS, strict=True):
        draw_data(ax, disease, contaminated)
    return figure


def all_counts_figure(fits):
    figure = data_figure("Figure 3: models fitted with o outliers", contaminated=True)
    for ax, disease in zip(figure.axes, STARTS, strict=True):
        draw_curves(ax, fits[disease], COUNTS)
    figure.axes[-1].legend(ncols=2, loc="lower right", fontsize="small")
    return figure


def chosen_counts_figure(fits):
    figure, axes = panels(3, 2, "Figure 4: o = 4, 5 and 6 (left), and o = 10 (right)")
    for (left, right), disease in zip(axes, STARTS, strict=True):
        X, y = load(disease)
        flagged = fits[disease][10].outlier_mask_
        right.plot(X[flagged], y[flagged], "rs", mfc="none", ms=8, label="outlier")
        for ax, counts in ((left, (4, 5, 6)), (right, (10,))):
            draw_data(ax, disease)
            draw_curves(ax, fits[disease], counts)
            ax.legend(loc="lower right")
    return figure


def main():
    fits = {
        disease: {count: published_run(disease, count) for count in COUNTS}
        for disease in STARTS
    }
    print_table(fits)
    figures = [
        data_figure("Figure 1: the observations", contaminated=False),
        data_figure("Figure 2: with four outliers planted", contaminated=True),
        all_counts_figure(fits),
        chosen_counts_figure(fits),
    ]
    for number, figure in enumerate(figures, start=1):
        figure.savefig(f"paper_figure_{number}.png")
    print("\nSaved paper_figure_1.png to paper_figure_4.png")


if __name__ == "__main__":
    main()
