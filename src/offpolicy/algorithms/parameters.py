"""The parameters that the field has names for."""

# Columns of every table, whether or not an algorithm has the parameter.
PARAMETERS = ("alpha", "lambda_", "eta", "beta", "zeta", "reg")
SYMBOLS = {"alpha": "α", "lambda_": "λ", "eta": "η", "beta": "β", "zeta": "ζ"}
