"""One module a subcommand, each with `add_arguments(parser)` and `run(args)`."""

# Here, so that the help loads no command.
SUMMARIES = {
    "compare": "Rank models of a CSV file, or saved fits, by PLIC.",
    "demo": "Choose a model for the elevations that come with matplotlib, and draw their map.",
    "explore": "Describe a CSV file: whether its values look Gaussian, and which cutoff suits it.",
    "extremes": "Sample the censored skew-t model with random partitions, from many days' values.",
    "fit": "Fit a model to a CSV file.",
    "map": "Choose a model for the values of a file, and write their map and a report.",
    "predict": "Predict from a saved fit, at the points of a file or on a grid.",
    "simulate": "Draw a field at the sites of a CSV file, on a grid or at random points.",
    "validate": "Cross-validate a saved fit, or a fit to a CSV file.",
}
