"""What each estimator adds to the report of a fit: a module with `extend(page, result)`."""
