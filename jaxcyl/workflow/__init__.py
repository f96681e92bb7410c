"""The impure edge: configuration, tables, validation, result files and the terminal."""
