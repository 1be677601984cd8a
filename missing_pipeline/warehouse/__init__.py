"""DuckDB storage. Rows are only ever added, each stage in one transaction."""
