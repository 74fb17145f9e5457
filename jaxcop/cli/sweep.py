"""jaxcop sweep."""

import sys
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from jaxcop.reporting.files import save_figure
from jaxcop.reporting.sweep_plots import plot_map, plot_sweep
from jaxcop.studies.running import sweep
from jaxcop.studies.study import Study

_MOST_PLOTTED = 50_000


def run(options: Any) -> None:
    study = Study.from_toml(options.study) if options.study else Study.example(options.example)
    axes = options.map.split(",") if options.map else []
    if axes and not (len(axes) == len(set(axes) & set(study.parameter_names())) == 2):
        raise ValueError(f"--map takes two of {', '.join(study.parameter_names())}")
    if options.dry_run:
        least, most = study.fit_count()
        fits = (
            f"{least:,} fits"
            + f" (up to {most:,} where the sign of the dependence is in doubt)" * (most > least)
        )
        print(f"{study.count:,} models, {'at most ' * (study.strategy == 'five_step')}{fits}")
        return
    columns = *Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn()
    try:
        with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Models", total=study.count)
            result = sweep(
                study,
                options.out,
                chunk_size=options.chunk_size,
                client=options.scheduler,
                workers=options.workers,
                progress=lambda done: bar.update(task, completed=done),
            )
    except (KeyboardInterrupt, OSError):
        print(
            "Stopped. Finished chunks are kept, and the same command goes on from them.",
            file=sys.stderr,
        )
        raise
    summary, winners = result.summary(), result.winners(_MOST_PLOTTED)
    print(summary)
    (options.out / "summary.txt").write_text(summary + "\n")
    save_figure(plot_sweep(winners), options.out / "summary.png")
    if axes:
        save_figure(plot_map(winners, *axes), options.out / "map.png")
    if options.csv:
        result.write_csv()
    files = [
        "results.parquet",
        "summary.txt",
        "summary.png",
        *["map.png"] * bool(axes),
        *["results.csv"] * options.csv,
    ]
    print(f"\nWrote {', '.join(files)} in {options.out}")
