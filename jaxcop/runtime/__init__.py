"""Where and how things run: devices, precision, compiling, the cache, threads and Dask."""
