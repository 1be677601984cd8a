"""Model formulas: parsed by formulaic, evaluated here from a fixed list of operations, never by `eval`."""
