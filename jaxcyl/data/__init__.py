"""Tables, directions and formulas: from what users write to the arrays that models take."""
