"""These modules find, download and recognise the data sets that are known by name."""
