"""One file a method, each with `impute(panel, request) -> Draws`. A study names a method by its file."""
