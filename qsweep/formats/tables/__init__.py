"""Tables as people save them: CSV, xlsx and Parquet."""
