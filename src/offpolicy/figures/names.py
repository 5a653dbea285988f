"""The figures' names in the report's order. Importing this does not load Matplotlib."""

FIGURE_NAMES = (
    *("ranking", "sensitivity", "learning_curves", "other_measure", "waterfall"),
    *("curves_by_lambda", "bootstrapping", "full_bootstrapping", "fixed_points"),
    *("own_parameters", "emphatic_beta", "gradient_pairs", "gradient_eta", "tdrc"),
    *("sample_curves", "rerun", "task", "values", "learned_values"),
)
