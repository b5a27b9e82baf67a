"""A solution in the user's terms: errors, intervals, notes and the summary."""
