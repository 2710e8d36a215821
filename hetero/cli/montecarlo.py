# mypy: disable-error-code="valid-type"
"""`hetero montecarlo`."""

from dataclasses import dataclass
from pathlib import Path

import typer

from hetero.cli.designs import DESIGN_ARGUMENT, DesignOptions, load_design
from hetero.cli.inputs import METHODS_HELP, load_defaults, load_methods
from hetero.cli.options import command, option
from hetero.cli.output import say, show, with_warnings


@dataclass(frozen=True, kw_only=True)
class MonteCarloOptions(DesignOptions):
    methods: option(str, METHODS_HELP, "Methods") = None
    replications: option(int, "Default: 100.", "Design") = None
    workers: option(int, "Processes on this machine. Default: one per core.", "Running") = None
    scheduler: option(str, "Address of a Dask scheduler to run on instead.", "Running") = None
    out: option(Path, "Folder that stores each replication. Run again to resume or extend.", "Output") = None
    overwrite: None = None  # a run is continued, never replaced


@command(MonteCarloOptions, DESIGN_ARGUMENT)
def montecarlo(source: str | None, options: MonteCarloOptions) -> None:
    """Simulate many panels, fit the methods to each, and report their bias, spread, coverage and run time.

    Example: hetero montecarlo 4 --markets 20 --methods fg,css,hs --replications 50 --out run/
    """
    from hetero.report import records, text
    from hetero.report.folder import write_monte_carlo
    from hetero.report.monte_carlo import monte_carlo_text
    from hetero.simulation import monte_carlo

    methods = (
        load_defaults(options, options.truth)
        if options.methods is None
        else load_methods(options.methods, options, seed=None, also_run=options.truth)
    )
    experiment, settings, heading = load_design(source, options)
    result = monte_carlo.montecarlo(
        experiment,
        methods,
        replications=100 if options.replications is None else options.replications,
        seed=options.seed or 0,
        out=options.out,
        workers=options.workers,
        scheduler=options.scheduler,
        **settings,
    )
    summary = text.with_heading(heading, monte_carlo_text(result))
    show(records.as_json(records.monte_carlo_record(result)) if options.json else summary)
    if options.out is not None:
        write_monte_carlo(options.out, with_warnings(summary, result.warnings), result)
        say(f"Results are in {options.out}")
    if result.runs["failed"].any():
        raise typer.Exit(1)
