"""Where results go: memory, Zarr, NetCDF, Parquet and CSV."""
