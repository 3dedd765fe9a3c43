"""`Sample`, the ways of building one, and the censoring scheme that one follows."""
