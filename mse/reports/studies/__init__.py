"""The report of each study: a module with `page(result)`."""
