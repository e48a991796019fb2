"""One module for each format of sample files. Each has `read(request) -> Samples`."""
